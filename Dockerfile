# Any image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

# For builds behind a proxy with its own certificate authority; not kept in the image.
ARG PIP_CERT
ARG PIP_NO_CACHE_DIR=1
ARG PIP_DISABLE_PIP_VERSION_CHECK=1

COPY requirements.lock /opt/src/
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --quiet --no-deps --requirement /opt/src/requirements.lock

COPY pyproject.toml README.md LICENSE /opt/src/
COPY bids_eegfmri /opt/src/bids_eegfmri
# Apptainer passes the host's environment and home in. With -I, Python ignores PYTHONPATH,
# PYTHONHOME and ~/.local, whether a command is the entry point or is run by `apptainer exec`.
RUN /opt/venv/bin/pip install --quiet --no-deps /opt/src \
    && /opt/venv/bin/pip check \
    && sed -i '1s|^#!/opt/venv/bin/python.*|#!/opt/venv/bin/python -I|' /opt/venv/bin/bids-*

ENV PATH=/opt/venv/bin:$PATH LANG=C.UTF-8

LABEL org.opencontainers.image.title="bids-eegfmri" \
      org.opencontainers.image.description="Cleans EEG recorded during fMRI and maps the BOLD response to its spikes" \
      org.opencontainers.image.licenses="BSD-3-Clause"

ENTRYPOINT ["bids-eegfmri"]
