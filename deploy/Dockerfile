# From the repository's root: docker build -f deploy/Dockerfile -t dynrep:0.1.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/dynrep \
    && /opt/dynrep/bin/pip wheel --no-cache-dir --no-deps --wheel-dir /wheels . \
    && /opt/dynrep/bin/pip install --no-cache-dir "$(echo /wheels/*.whl)[azure,gcs,msk,postgres]"

FROM python:3.11-slim-bookworm
# A new volume mounted here takes this folder's owner.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/dynrep dynrep \
    && install -d -o 10001 -g 10001 /var/lib/dynrep
COPY --from=build /opt/dynrep /opt/dynrep
ENV PATH=/opt/dynrep/bin:$PATH \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /var/lib/dynrep
ENTRYPOINT ["dynrep"]
CMD ["--help"]
