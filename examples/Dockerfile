# The server. Build it from the top of the checkout: docker build --file examples/Dockerfile --tag tyler-server .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY openapi openapi/
COPY spec spec/
COPY tyler-server tyler-server/
# These are not built, but Cargo wants to find every workspace member and its targets.
COPY tyler-agent tyler-agent/
COPY examples/lab/Cargo.toml examples/lab/
COPY examples/lab/src examples/lab/src/
COPY examples/lab/tests examples/lab/tests/
RUN cargo build --locked --release --package tyler-server

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 10001 tyler \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /data tyler \
    && install -d -o tyler -g tyler -m 0700 /data
COPY --from=build /src/target/release/tyler-server /usr/local/bin/
# There is no VOLUME line, because Railway refuses one. Mount a volume at /data.
ENV DATA_DIR=/data PORT=8080
EXPOSE 8080
USER 10001:10001
# Where a volume belongs to root, start the container as root: this takes the folder over and then gives root up.
ENTRYPOINT ["sh", "-ec", "[ $(id -u) = 0 ] || exec tyler-server \"$@\"; \
    install -d -m 0700 \"$DATA_DIR\"; \
    chown -R 10001:10001 \"$DATA_DIR\"; \
    exec setpriv --reuid 10001 --regid 10001 --clear-groups --no-new-privs tyler-server \"$@\"", "entrypoint"]
CMD ["serve"]
