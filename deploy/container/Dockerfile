# From the top of the checkout: docker build --file deploy/container/Dockerfile --tag thetamle .

FROM python:3.11-slim AS build
# For point clouds: --build-arg EXTRAS=[ros]
ARG EXTRAS
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY api /source/api
COPY core /source/core
COPY daemon /source/daemon
COPY deploy/examples /source/deploy/examples
COPY sim_source /source/sim_source
RUN python -m venv /opt/thetamle \
    && /opt/thetamle/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source$EXTRAS"

FROM python:3.11-slim
COPY --from=build /opt/thetamle /opt/thetamle
RUN useradd --system --uid 10001 thetamle && install --directory --owner thetamle /var/cache/thetamle
# The kernels are compiled for the processor that runs them, so the image holds none.
ENV PATH=/opt/thetamle/bin:$PATH NUMBA_CACHE_DIR=/var/cache/thetamle
VOLUME /var/cache/thetamle
USER 10001
EXPOSE 5556 9555
HEALTHCHECK CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9555/healthz')"]
ENTRYPOINT ["thetamle"]
CMD ["run"]
