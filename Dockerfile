FROM rust:1.100-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo install --locked --profile dist --path . --root /out

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/closer /usr/local/bin/
RUN install --directory --owner 10001 --group 10001 /var/cache/closer
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV CLOSER_LISTEN=0.0.0.0:8080
ENV CLOSER_DATA_DIR=/var/cache/closer
VOLUME /var/cache/closer
EXPOSE 8080
# With admin_listen or TLS, point CLOSER_ADMIN_URL at the listener that has /readyz.
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m CMD ["closer", "status", "--ready"]
ENTRYPOINT ["closer"]
CMD ["serve"]
