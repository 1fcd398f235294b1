# From the repository's root: docker build -f deploy/Dockerfile -t aot .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY .cargo .cargo
COPY crates crates
RUN cargo build --release --locked -p aot

FROM debian:bookworm-slim
COPY --from=build /src/target/release/aot /usr/local/bin/aot
RUN install -d -m 0700 -o 10001 -g 10001 /node
USER 10001:10001
VOLUME /node
EXPOSE 8443
HEALTHCHECK --start-period=2m CMD ["aot", "node", "health", "/node"]
ENTRYPOINT ["aot"]
CMD ["node", "run", "/node"]
