//! The files of a running sandbox. They are on a tmpfs that only it mounts, and go when it does.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
};

const MOST_BYTES_READ: u64 = 16 << 20;
const TAIL_LINES: usize = 40;
const MOST_TAILS: usize = 8;

/// In place of a namespace, for the logs of programs that are not pods.
pub const SYSTEM: &str = "sandbox";

#[derive(Clone)]
pub struct Layout {
    root: PathBuf,
}

impl Layout {
    pub fn new(root: PathBuf) -> Self {
        Self { root }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// The programs built from this repository.
    pub fn bin(&self) -> PathBuf {
        self.file("bin")
    }

    /// The programs built from Go modules.
    pub fn tools(&self) -> PathBuf {
        self.file("tools")
    }

    /// The programs and the `source` of an earlier release, if the sandbox has one.
    pub fn release(&self) -> PathBuf {
        self.file("release")
    }

    /// The `rootfs` and the `config.json` of the Dockerfile's image, if the sandbox runs that.
    pub fn image(&self) -> PathBuf {
        self.file("image")
    }

    /// Holds a folder for each pod.
    pub fn pods(&self) -> PathBuf {
        self.file("pods")
    }

    /// Holds a folder for each PersistentVolume.
    pub fn volumes(&self) -> PathBuf {
        self.file("volumes")
    }

    /// The Gateway API's CRDs, if the sandbox has them.
    pub fn gateway_crds(&self) -> PathBuf {
        self.file("gateway-api")
    }

    pub fn kubeconfig(&self) -> PathBuf {
        self.file("kubeconfig")
    }

    /// What kubectl remembers of the cluster's kinds.
    pub fn kubectl_cache(&self) -> PathBuf {
        self.file("kubectl-cache")
    }

    /// The authority that signs every certificate here.
    pub fn ca(&self) -> PathBuf {
        self.file("ca.crt")
    }

    pub fn logs(&self) -> PathBuf {
        self.file("logs")
    }

    pub fn log(&self, namespace: &str, name: &str) -> PathBuf {
        self.logs().join(format!("{namespace}_{name}.log"))
    }

    pub fn append_to_log(&self, namespace: &str, name: &str) -> io::Result<File> {
        File::options().create(true).append(true).open(self.log(namespace, name))
    }

    /// Leaves what the next test on the same base needs, and the logs of the base's own programs.
    pub fn remove_files_of_a_test(&self) -> io::Result<()> {
        let folders = [self.pods(), self.volumes(), self.release(), self.image(), self.gateway_crds()];
        for folder in folders.iter().chain([&self.kubectl_cache()]).filter(|folder| folder.exists()) {
            fs::remove_dir_all(folder)?;
        }
        for log in fs::read_dir(self.logs())? {
            let log = log?.path();
            if !["etcd", "kube-apiserver"].iter().any(|program| log == self.log(SYSTEM, program)) {
                fs::remove_file(log)?;
            }
        }
        Ok(())
    }

    /// The last lines of the first few logs of each namespace whose name starts with a prefix.
    pub fn log_tails(&self, prefixes: &[&str]) -> String {
        let entries = fs::read_dir(self.logs()).into_iter().flatten().flatten();
        let mut names: Vec<String> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        let chosen = prefixes
            .iter()
            .flat_map(|prefix| names.iter().filter(move |name| name.starts_with(prefix)).take(MOST_TAILS));
        chosen.map(|name| format!("\n--- {name}\n{}\n", tail(&self.logs().join(name)))).collect()
    }
}

/// The last lines of a log.
pub fn tail(path: &Path) -> String {
    let text = File::open(path).and_then(read_end).unwrap_or_else(|error| error.to_string());
    let lines: Vec<&str> = text.lines().collect();
    lines[lines.len().saturating_sub(TAIL_LINES)..].join("\n")
}

/// The file's text, less its start if it is huge.
pub fn read_end(file: File) -> io::Result<String> {
    read_from(file, 0)
}

pub fn read_from(mut file: File, start: u64) -> io::Result<String> {
    file.seek(SeekFrom::Start(start.max(file.metadata()?.len().saturating_sub(MOST_BYTES_READ))))?;
    let mut bytes = Vec::new();
    file.take(MOST_BYTES_READ).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}
