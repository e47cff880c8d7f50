"""The pulse artifact across people."""

from matplotlib.figure import Figure

from bids_eegfmri.heartbeat.group import GroupBcg
from bids_eegfmri.reports import style
from bids_eegfmri.reports.scalp import can_map, draw_map

_MAX_NAMED = 20
_COMPONENTS_SHOWN = 3


def plot_group_bcg(group: GroupBcg) -> Figure:
    maps = group.maps
    mapped = maps is not None and can_map(maps.directions)
    figure = style.new_figure(4.9 if mapped else 3.0)
    bottom, height = (0.53, 0.4) if mapped else (0.17, 0.72)

    r, p = (group.record.metrics.get(key) for key in ("delay_rr_r", "delay_rr_p"))
    title = "Delay against RR interval" + ("" if r is None else f": r = {r:.2f}, p = {p:.2g}")
    axes = style.panel(figure, (0.06, bottom, 0.41, height), title)
    for chosen, colour in ((group.inliers, style.CLEAN), (~group.inliers, style.MARK)):
        x, y, sd = (values[chosen] for values in (group.rr_ms, group.delay_ms, group.delay_sd_ms))
        axes.errorbar(x, y, sd, fmt="o", color=colour, markersize=4, linewidth=0.8)
    for name, rr_ms, delay_ms, inlier in zip(
        group.people, group.rr_ms, group.delay_ms, group.inliers, strict=True
    ):
        if len(group.people) <= _MAX_NAMED or not inlier:
            axes.text(rr_ms, delay_ms, f"  {name}", fontsize=7, va="center", parse_math=False)
    axes.set(xlabel="Mean RR interval (ms)", ylabel="Delay (ms), mean and SD")
    axes.margins(0.15)
    if not group.people:
        axes.text(
            0.5,
            0.5,
            "Not measured: it needs R peaks from an ECG.",
            ha="center",
            transform=axes.transAxes,
        )
        axes.set_axis_off()
    if maps is None:
        return figure

    axes = style.panel(figure, (0.56, bottom, 0.42, height), f"RMS; {maps.reference} in bold")
    reference = maps.people.index(maps.reference)
    axes.plot(1000 * maps.times_s, maps.rms_uv.T, color=style.RAW, linewidth=0.6)
    axes.plot(1000 * maps.times_s, maps.rms_uv[reference], color=style.GRADIENT, linewidth=2)
    axes.set(xlabel="Time from the beat (ms)", ylabel="µV", ylim=(0, None))
    if mapped:
        titles = [f"{1000 * at:.0f} ms" for at in maps.latencies_s.mean(axis=0)]
        titles += [f"PC {i + 1}, {share:.0%}" for i, share in enumerate(maps.explained)]
        shown = [*maps.mean_maps, *maps.components[:_COMPONENTS_SHOWN]]
        for index, (values, title) in enumerate(zip(shown, titles, strict=False)):
            axes = figure.add_axes((0.015 + 0.122 * index, 0.02, 0.115, 0.33))
            draw_map(axes, values, maps.directions, title)
    return figure
