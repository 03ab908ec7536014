//! The image that the Dockerfile builds.

use crate::{chart::readme, support::*};

const DOCKERFILE: &str = include_str!("../../../Dockerfile");

#[test]
fn it_is_built_by_the_pinned_compiler_on_the_debian_that_it_runs_on() {
    let pinned = include_str!("../../../rust-toolchain.toml").split('"').nth(1).unwrap();
    assert!(pinned.starts_with(env!("CARGO_PKG_RUST_VERSION")));
    assert!(DOCKERFILE.contains(&format!(" rust:{pinned}-trixie ")) && DOCKERFILE.contains("/cc-debian13:"));
}

/// Both of its base images are stand-ins: see sandbox/tools/build-image.
#[test]
#[ignore = "builds the image, with buildah"]
fn it_installs_serves_a_tunnel_and_an_ingress_and_uninstalls() {
    isolated_with(Setup { image: true, install: Install::Nothing, ..Setup::default() }, async |world| {
        // The README's commands name no namespace.
        let world = World { namespace: "default".into(), ..world };
        readme::install_and_serve(&world).await;
        world.run_kubectl(&["apply", "-f", "examples/ingress.yaml"]).await;
        world.reaches("blog.example.com", "web").await;

        // The operator and both routers are the image's program, in a root that has no shell.
        let script = r#"for process in /proc/[0-9]*; do
            case $(readlink "$process/exe") in */usr/local/bin/tunnel-operator) ls "$process/root/usr/bin"; echo found;; esac
        done"#;
        assert_eq!(world.run("sh", &["-c", script], "").await.unwrap().stdout, "found\n".repeat(3));

        world.run_kubectl(&["delete", "ingress", "blog"]).await;
        readme::uninstall(&world).await;
    });
}
