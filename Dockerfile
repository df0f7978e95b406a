FROM python:3.11-slim-bookworm AS build
COPY . /src
RUN sh /src/container/install.sh /src /opt/himce

FROM python:3.11-slim-bookworm
COPY --from=build /opt/himce /opt/himce
ENV PATH=/opt/himce/bin:$PATH PYTHONNOUSERSITE=1 PYTHONDONTWRITEBYTECODE=1 LANG=C.UTF-8
RUN useradd --uid 1000 --no-create-home himce
USER 1000
WORKDIR /tmp
ENTRYPOINT ["/opt/himce/bin/himce-bids"]
