# From the checkout's root: docker build -f docker/cuda.Dockerfile -t gpurecon-cuda .
# Run it with --gpus all. CuPy's ctk extra brings the CUDA libraries; the host brings the driver.
FROM python:3.12-bookworm AS build
COPY . /source
RUN python -m venv /opt/gpurecon \
    && /opt/gpurecon/bin/pip install --no-cache-dir "/source[cli,distributed,cuda12]" "cupy-cuda12x[ctk]>=14"

FROM python:3.12-slim-bookworm
# rasterio's wheel needs this library, which neither it nor the slim image has.
RUN apt-get update \
    && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/gpurecon /opt/gpurecon
RUN /opt/gpurecon/bin/python -c "import rasterio"
ENV PATH="/opt/gpurecon/bin:$PATH" \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
WORKDIR /data
ENTRYPOINT ["gpurecon"]
CMD ["info", "--check"]
