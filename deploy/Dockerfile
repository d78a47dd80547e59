# From the repository's root: docker build -f deploy/Dockerfile -t snaptree:local .

# The builder needs cargo and a C compiler; the runtime a shell, and a C library no older.
ARG BUILDER_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS build
# `dev` builds several times sooner, and runs several times slower.
ARG CARGO_PROFILE=release
WORKDIR /src
COPY . .
RUN cargo build --locked --workspace --bin snaptree --profile "$CARGO_PROFILE" \
    && if [ "$CARGO_PROFILE" = dev ]; then out=debug; else out=$CARGO_PROFILE; fi \
    && strip -o /snaptree "target/$out/snaptree"

FROM ${RUNTIME_IMAGE}
RUN install -d -o 10001 -g 10001 /var/lib/snaptree
COPY --from=build /snaptree /usr/local/bin/snaptree
USER 10001:10001
WORKDIR /var/lib/snaptree
# Messaging, Admin, links, metrics.
EXPOSE 7400 7401 7402 7403
ENTRYPOINT ["snaptree"]
CMD ["--help"]
