# From the checkout's root: docker build -f docker/cpu.Dockerfile -t gpurecon .
FROM python:3.12-bookworm AS build
COPY . /source
RUN python -m venv /opt/gpurecon \
    && /opt/gpurecon/bin/pip install --no-cache-dir "/source[cli,distributed]"

FROM python:3.12-slim-bookworm
# rasterio's wheel needs this library, which neither it nor the slim image has.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/gpurecon /opt/gpurecon
RUN /opt/gpurecon/bin/python -c "import rasterio"
ENV PATH="/opt/gpurecon/bin:$PATH"
WORKDIR /data
ENTRYPOINT ["gpurecon"]
CMD ["info"]
