# From the checkout's root: docker build -f docker/cpu.Dockerfile -t gpurecon .
FROM python:3.12-bookworm AS build
COPY . /source
RUN python -m venv /opt/gpurecon \
    && /opt/gpurecon/bin/pip install --no-cache-dir "/source[cli,distributed]"

FROM python:3.12-slim-bookworm
COPY --from=build /opt/gpurecon /opt/gpurecon
ENV PATH="/opt/gpurecon/bin:$PATH"
WORKDIR /data
ENTRYPOINT ["gpurecon"]
CMD ["info"]
