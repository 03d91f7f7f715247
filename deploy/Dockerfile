# From the checkout's root: docker build --file deploy/Dockerfile --tag txcoord:0.1.0 .

FROM rust:1.90-slim-bookworm AS build
WORKDIR /src
# Cargo reads every member of the workspace, even to build one.
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package txcoord --bin txcoord \
    && install -s target/release/txcoord /txcoord

FROM debian:bookworm-slim
# For sslrootcert=system, and for collectors on https.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /txcoord /usr/local/bin/
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 50051 6543 9464
ENTRYPOINT ["txcoord"]
# Not ENV, which would silently override a config file.
CMD ["serve", "--listen=0.0.0.0:50051", "--postgres-listen=0.0.0.0:6543", "--metrics-listen=0.0.0.0:9464"]
