# A tag vX.Y.Z publishes the image and the chart to the repository's packages, and the plugin's
# binaries and krew manifest to a release.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.check.outputs.version }}
      image: ${{ steps.check.outputs.image }}
    steps:
      - uses: actions/checkout@v4
      - id: check
        name: The tag, the crate and the chart agree
        run: |
          version="${GITHUB_REF_NAME#v}"
          grep -Fx "version = \"$version\"" Cargo.toml
          grep -Fx "version: $version" charts/tunnel-operator/Chart.yaml
          grep -Fx "appVersion: $version" charts/tunnel-operator/Chart.yaml
          echo "version=$version" >> "$GITHUB_OUTPUT"
          echo "image=ghcr.io/${GITHUB_REPOSITORY,,}" >> "$GITHUB_OUTPUT"

  image:
    needs: version
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    permissions:
      contents: read
      packages: write
    env:
      TAG: ${{ needs.version.outputs.image }}:${{ needs.version.outputs.version }}-${{ matrix.arch }}
      TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - run: docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$TOKEN"
      - run: docker build --tag "$TAG" .
      - run: docker push "$TAG"

  plugin:
    needs: version
    strategy:
      matrix:
        include:
          # Linked statically, so that the runner's C library sets no oldest Linux.
          - {platform: linux-amd64, runner: ubuntu-24.04, target: x86_64-unknown-linux-musl}
          - {platform: linux-arm64, runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-musl}
          - {platform: darwin-amd64, runner: macos-latest, target: x86_64-apple-darwin}
          - {platform: darwin-arm64, runner: macos-latest, target: aarch64-apple-darwin}
    runs-on: ${{ matrix.runner }}
    env:
      PLATFORM: ${{ matrix.platform }}
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
      - if: runner.os == 'Linux'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -qq musl-tools
          echo "CC_${TARGET//-/_}=musl-gcc" >> "$GITHUB_ENV"
      - run: rustup toolchain install && rustup target add "$TARGET"
      - run: cargo build --release --locked --target "$TARGET" --package tunnel-operator --no-default-features
      - run: tar -czf "kubectl-tunnel-$PLATFORM.tar.gz" LICENSE -C "target/$TARGET/release" kubectl-tunnel
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.platform }}
          path: "*.tar.gz"

  publish:
    needs: [version, image, plugin]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      IMAGE: ${{ needs.version.outputs.image }}
      VERSION: ${{ needs.version.outputs.version }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$GH_TOKEN"
      - run: docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION-amd64" "$IMAGE:$VERSION-arm64"
      - name: Push a chart that points at the image
        run: |
          sed -i "s|^  repository: .*|  repository: $IMAGE|" charts/tunnel-operator/values.yaml
          helm package charts/tunnel-operator --destination dist
          helm push "dist/tunnel-operator-$VERSION.tgz" "oci://${IMAGE%/*}/charts"
      - name: Make the release
        working-directory: dist
        run: |
          cp ../crds/tunnels.yaml .
          ../packaging/krew-manifest "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" "$GITHUB_REF_NAME" kubectl-tunnel-*.tar.gz > krew.yaml
          sha256sum -- * > SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --generate-notes -- *
