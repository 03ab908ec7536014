//! Starts a container as a process with a root folder of its own.

use std::{fs, process::Stdio};

use anyhow::{Context, Result};
use kube::ResourceExt;
use tokio::process::Child;

use super::{container::Container, environment::Variables, image::EDGE_CA, root::Root};
use crate::fixed;

const KERNEL_FOLDERS: [&str; 2] = ["/dev", "/proc"];
/// What a bare program sees of the machine: enough to run if it is dynamically linked.
const LIBRARY_FOLDERS: [&str; 4] = ["/usr", "/lib", "/lib64", "/nix"];

impl Container {
    pub async fn start(&self) -> Result<Child> {
        let variables = Variables::of(self).await?;
        let script = self.prepare_root().await?;
        let log = self.node.layout.append_to_log(self.namespace(), &self.log_name())?;
        // Each step replaces the one before, so the child is the pod's program itself.
        let child = self
            .network
            .command("unshare")
            .args(["--mount", "sh", "-ec", &script, "sh"])
            .args(self.command_line(&variables))
            .current_dir(&self.folder)
            .env_clear()
            .envs(variables.values)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .kill_on_drop(true)
            .spawn()?;
        Ok(child)
    }

    fn command_line(&self, variables: &Variables) -> Vec<String> {
        let (program, first_args) = self.image.entrypoint();
        let mut line: Vec<String> = match (&self.built_image, self.spec.command.as_deref()) {
            (Some(image), _) => image.command(&self.spec),
            // The image's one program is at the root, wherever the real image keeps it.
            (None, Some([path, rest @ ..])) => {
                let program = format!("/{}", path.rsplit('/').next().unwrap_or(path));
                [program].into_iter().chain(rest.iter().cloned()).collect()
            }
            _ => [format!("/{program}")].into_iter().chain(first_args.iter().map(ToString::to_string)).collect(),
        };
        line.extend(self.spec.args.iter().flatten().cloned());
        line.iter().map(|word| variables.expand(word)).collect()
    }

    /// Makes a fresh root folder, and returns the script that mounts things in it and enters it.
    async fn prepare_root(&self) -> Result<String> {
        let volumes = self.sync_volumes().await?;
        let mut root = Root::create(self.folder.join("roots").join(&self.spec.name))?;
        let security = self.spec.security_context.as_ref();
        if security.and_then(|security| security.read_only_root_filesystem) == Some(true) {
            root.make_read_only()?;
        }

        self.add_image(&mut root)?;
        let search = format!("{}.svc.cluster.local svc.cluster.local cluster.local", self.namespace());
        root.write("/etc/resolv.conf", format!("nameserver {}\nsearch {search}\noptions ndots:5\n", fixed::DNS.ip()))?;
        root.write("/etc/hosts", format!("{}{} {}\n", fixed::hosts(), self.network.address, self.pod.name_any()))?;

        for mount in self.spec.volume_mounts.iter().flatten() {
            let mut source = volumes.get(&mount.name).context("a mount names no volume")?.clone();
            source.extend(&mount.sub_path);
            if !source.exists() {
                fs::create_dir_all(&source)?;
            }
            root.bind(&source, &mount.mount_path, mount.read_only == Some(true))?;
        }
        Ok(root.into_script())
    }

    fn add_image(&self, root: &mut Root) -> Result<()> {
        for folder in KERNEL_FOLDERS {
            root.share(folder)?;
        }
        if let Some(image) = &self.built_image {
            image.check_user(&self.pod_spec)?;
            return root.copy_from(&image.rootfs);
        }
        for folder in LIBRARY_FOLDERS {
            root.share(folder)?;
        }
        for path in [EDGE_CA, "/etc/ssl/certs/ca-certificates.crt"] {
            root.write(path, fs::read(self.node.layout.ca())?)?;
        }
        root.bind(&self.image.executable(&self.node.layout), self.image.entrypoint().0, false)
    }
}
