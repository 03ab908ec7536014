# The compiler runs on the builder's own architecture and cross-compiles for --platform. Emulated,
# the build would take hours.
FROM --platform=$BUILDPLATFORM rust:1.95.0-trixie AS build
ARG TARGETARCH
WORKDIR /source
COPY packaging/build-operator /usr/local/bin/
RUN build-operator prepare "$TARGETARCH"
COPY . .
# Cargo's profile. The tests choose dev, which builds in a fifth of the time.
ARG PROFILE=release
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target,sharing=locked \
    build-operator compile "$TARGETARCH" "$PROFILE" /tunnel-operator

# The C library and root certificates, and no shell. Its Debian release must be the builder's.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /tunnel-operator /usr/local/bin/
# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["tunnel-operator"]
