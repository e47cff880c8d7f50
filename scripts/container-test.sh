#!/usr/bin/env bash
# Build the image, then simulate a study and process it under the conditions that Apptainer
# imposes: any uid, a read-only root, no network, and the host's Python settings leaking in.
#
#   ENGINE      podman or docker; default: podman where it is installed
#   BASE_IMAGE  default: the Dockerfile's; or, where Podman and mmdebstrap are both installed,
#               one made from this machine's Debian sources, which needs no image registry
#   IMAGE       the tag to build; default: bids-eegfmri:test
set -euo pipefail
cd "$(dirname "$0")/.."

engine=${ENGINE:-$(command -v podman >/dev/null && echo podman || echo docker)}
image=${IMAGE:-bids-eegfmri:test}
base=${BASE_IMAGE:-}
largest_bytes=1500000000
uid=54321

fail() {
    echo "container-test: $*" >&2
    exit 1
}
command -v "$engine" >/dev/null || fail "install Podman or Docker"

container=("$engine")
limits=()
build=()
if [[ $engine == podman ]]; then
    if command -v runc >/dev/null; then container+=(--runtime runc); fi
    # Podman asks for higher limits than a confined host can give.
    limits=(--ulimit nofile=4096:4096 --ulimit nproc=4096:4096)
    build=(--network=host --layers)
    if [[ -f ${PIP_CERT:-} ]]; then
        build+=(--volume "$PIP_CERT:/run/pip-ca.crt:ro" --build-arg PIP_CERT=/run/pip-ca.crt)
    fi
fi

scratch=$(mktemp -d)
confined() {
    "${container[@]}" run --rm "${limits[@]}" --user "$uid:$uid" --read-only --tmpfs /tmp \
        --network none --volume "$scratch/leak:/leak:ro" --env PYTHONPATH=/leak/path \
        --env PYTHONUSERBASE=/leak/home/.local "$@"
}
clean_up() {
    # What the container's user wrote, only that user may be able to remove.
    if [[ -d $scratch/data ]]; then
        confined --volume "$scratch/data:/data" --volume "$scratch/out:/out" --entrypoint find \
            "$image" /data /out -mindepth 1 -delete || true
    fi
    rm -rf "$scratch"
}
trap clean_up EXIT

if [[ -z $base && $engine == podman ]] && command -v mmdebstrap >/dev/null; then
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    base=localhost/bids-eegfmri-base:$suite
    if ! "${container[@]}" image exists "$base"; then
        echo "== Making $base"
        # shellcheck disable=SC2016
        mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' "Codename: $suite" | sed -n 1p)
        [[ -n $mirror ]] || fail "apt knows no Debian source: run apt-get update, or set BASE_IMAGE"
        mmdebstrap --quiet --variant=minbase --include=python3,python3-venv,ca-certificates \
            --customize-hook='rm -f "$1/etc/apt/sources.list"' "$suite" "$scratch/base.tar" "$mirror"
        "${container[@]}" import --quiet --change ENV=PATH=/usr/sbin:/usr/bin \
            "$scratch/base.tar" "$base"
    fi
fi
if [[ -n $base ]]; then build+=(--build-arg "BASE_IMAGE=$base"); fi

echo "== Building $image"
"${container[@]}" build "${limits[@]}" "${build[@]}" --tag "$image" .
size=$("${container[@]}" image inspect --format '{{.Size}}' "$image")
echo "== The image has $((size / 1000000)) MB"
((size < largest_bytes)) || fail "the image is larger than 1.5 GB"

# Modules that end any Python process that sees the host's paths.
version=$("${container[@]}" run --rm "${limits[@]}" --network none --entrypoint python "$image" \
    -c 'import sysconfig; print(sysconfig.get_python_version())')
for folder in "$scratch/leak/path" "$scratch/leak/home/.local/lib/python$version/site-packages"; do
    mkdir -p "$folder"
    for module in sitecustomize usercustomize numpy; do
        echo 'import os; os.write(2, b"A module of the host was imported\n"); os._exit(99)' \
            >"$folder/$module.py"
    done
done
mkdir "$scratch/data" "$scratch/out"
chmod -R a+rX "$scratch"
chmod a+w "$scratch/data" "$scratch/out"
status=0
confined --entrypoint python "$image" -c pass 2>/dev/null || status=$?
((status == 99)) || fail "the host's modules do not reach the container, so they test nothing"

echo "== Simulating"
confined --env HOME=/nonexistent --volume "$scratch/data:/data" \
    --entrypoint bids-eegfmri-simulate "$image" /data/bids --preset demo --subjects 1

mounts=(--volume "$scratch/data/bids:/data:ro" --volume "$scratch/out:/out")
echo "== Participant level, with a read-only home"
confined --env HOME=/leak/home "${mounts[@]}" "$image" /data /out participant --detect-spikes
echo "== Group level, with no home"
confined --env HOME=/nonexistent "${mounts[@]}" "$image" /data /out group

for pattern in sub-01.html group.html group_qc.tsv '*_desc-clean_eeg.eeg' '*_electrodes.tsv' \
    '*_desc-preproc_bold.nii.gz' '*_stat-z_statmap.nii.gz'; do
    [[ -n $(find "$scratch/out" -name "$pattern" -size +0) ]] || fail "no $pattern was written"
done
echo "== The container test passed"
