# From the repository's root: docker build --file deploy/Dockerfile --tag packwatch .
FROM python:3.12.12-slim-bookworm AS build
ARG EXTRAS=can,fleet,notify
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY cell_agent cell_agent
COPY pack_manager pack_manager
COPY gateway gateway
RUN python -m venv /opt/packwatch \
    && /opt/packwatch/bin/pip install --no-cache-dir --constraint requirements.lock ".[${EXTRAS}]"

FROM python:3.12.12-slim-bookworm
COPY --from=build /opt/packwatch /opt/packwatch
RUN useradd --uid 10001 --no-create-home --home-dir /var/lib/packwatch packwatch \
    && install --directory --owner packwatch --group packwatch /var/lib/packwatch /var/cache/packwatch
# These make /var/lib/packwatch the default state directory, and keep the compiled filters between starts.
ENV PATH=/opt/packwatch/bin:$PATH \
    XDG_STATE_HOME=/var/lib \
    NUMBA_CACHE_DIR=/var/cache/packwatch
# With this, the service warns when it listens where no published port leads.
ENV PACKWATCH_CONTAINER=1
USER 10001
# A machine whose processor differs from the builder's compiles again at its first start.
RUN packwatch demo --seconds 0 --http-port 0
VOLUME ["/var/lib/packwatch", "/var/cache/packwatch"]
# Both listen on loopback until they have a password. docs/deploy.md has the command.
EXPOSE 8080 1883
# A start that has to compile the filters takes minutes on a small board.
HEALTHCHECK --start-period=10m \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz', timeout=10)"]
ENTRYPOINT ["packwatch"]
CMD ["run"]
