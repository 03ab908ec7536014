//! Starts a pod's container as a process with a root folder of its own.

use std::{
    fs,
    net::Ipv4Addr,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Stdio,
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{self, Pod, PodSpec},
};
use kube::{Api, Resource, ResourceExt};
use tokio::process::{Child, Command};

use super::{
    Node,
    environment::Variables,
    image::{EDGE_CA, Image},
};
use crate::fixed;

/// What a pod sees of the machine: enough to run a dynamically linked program.
const SYSTEM_FOLDERS: [&str; 6] = ["/usr", "/lib", "/lib64", "/dev", "/proc", "/nix"];

pub struct Container {
    pub(super) node: Arc<Node>,
    pub pod: Pod,
    pub pod_spec: PodSpec,
    pub spec: v1::Container,
    pub image: Image,
    pub address: Ipv4Addr,
    /// Holds the pod's root and volumes.
    pub folder: PathBuf,
}

impl Container {
    /// Fails if the node has nothing to run for this pod.
    pub(super) fn of(node: Arc<Node>, pod: Pod, address: Ipv4Addr) -> Result<Self> {
        let pod_spec = pod.spec.clone().unwrap_or_default();
        let alone = pod_spec.containers.len() == 1 && pod_spec.init_containers.is_none();
        ensure!(alone, "the sandbox runs only pods of one container");
        let spec = pod_spec.containers[0].clone();
        let reference = spec.image.as_deref().unwrap_or_default();
        let image = Image::find(reference).with_context(|| format!("the sandbox has no image {reference}"))?;
        let folder = node.layout.file("pods").join(pod.uid().unwrap_or_default());
        Ok(Self { node, pod, pod_spec, spec, image, address, folder })
    }

    pub fn namespace(&self) -> &str {
        self.pod.metadata.namespace.as_deref().unwrap_or_default()
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.node.client.clone(), self.namespace())
    }

    pub async fn start(&self) -> Result<Child> {
        let variables = Variables::of(self).await?;
        let script = self.prepare_root().await?;
        let log = self.node.layout.append_to_log(self.namespace(), &self.pod.name_any())?;
        // Each step replaces the one before, so the child is the pod's program itself.
        let child = Command::new("unshare")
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
        let mut line: Vec<String> = match self.spec.command.as_deref() {
            // The image's one program is at the root, wherever the real image keeps it.
            Some([path, rest @ ..]) => {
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
        let mut root = Root::create(self.folder.join("root"))?;
        let security = self.spec.security_context.as_ref();
        if security.and_then(|security| security.read_only_root_filesystem) == Some(true) {
            root.bind(&root.path.clone(), "/", true)?;
        }

        for folder in SYSTEM_FOLDERS {
            root.share(folder)?;
        }
        root.bind(&self.image.executable(&self.node.layout), self.image.entrypoint().0, false)?;
        let search = format!("{}.svc.cluster.local svc.cluster.local cluster.local", self.namespace());
        root.write("/etc/resolv.conf", format!("nameserver {}\nsearch {search}\noptions ndots:5\n", fixed::DNS.ip()))?;
        root.write("/etc/hosts", format!("{}{} {}\n", fixed::hosts(), self.address, self.pod.name_any()))?;
        for path in [EDGE_CA, "/etc/ssl/certs/ca-certificates.crt"] {
            root.write(path, fs::read(self.node.layout.ca())?)?;
        }

        for mount in self.spec.volume_mounts.iter().flatten() {
            let mut source = volumes.get(&mount.name).context("a mount names no volume")?.clone();
            source.extend(&mount.sub_path);
            if !source.exists() {
                fs::create_dir_all(&source)?;
            }
            root.bind(&source, &mount.mount_path, mount.read_only == Some(true))?;
        }
        Ok(format!("{}exec chroot {} \"$@\"", root.script, quote(&root.path)))
    }
}

/// A root folder in the making. Its mounts are a script, for the pod's own mount namespace.
struct Root {
    path: PathBuf,
    script: String,
}

impl Root {
    fn create(path: PathBuf) -> Result<Self> {
        if path.exists() {
            fs::remove_dir_all(&path)?;
        }
        fs::create_dir_all(path.join("tmp"))?;
        Ok(Self { path, script: String::new() })
    }

    /// The place of a path of the pod's, with the folders above it made.
    fn place(&self, path: &str) -> Result<PathBuf> {
        ensure!(!path.split('/').any(|part| part == ".."), "{path} leads out of the pod");
        let place = self.path.join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().context("a root has a parent")?)?;
        Ok(place)
    }

    fn write(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        Ok(fs::write(self.place(path)?, content)?)
    }

    fn share(&mut self, folder: &str) -> Result<()> {
        match fs::read_link(folder) {
            Ok(target) => Ok(symlink(target, self.place(folder)?)?),
            Err(_) if Path::new(folder).exists() => self.bind(folder.as_ref(), folder, false),
            Err(_) => Ok(()),
        }
    }

    fn bind(&mut self, source: &Path, path: &str, read_only: bool) -> Result<()> {
        let place = self.place(path)?;
        match source.is_dir() {
            true => fs::create_dir_all(&place)?,
            false => fs::write(&place, "")?,
        }
        let options = if read_only { "bind,ro" } else { "rbind" };
        self.script += &format!("mount --no-mtab -o {options} {} {}\n", quote(source), quote(&place));
        Ok(())
    }
}

fn quote(path: &Path) -> String {
    format!("'{}'", path.display().to_string().replace('\'', r"'\''"))
}
