//! A credential helper that a test steers through files.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};

use super::Developer;

const VERSION: &str = "client.authentication.k8s.io/v1";

pub struct Helper(PathBuf);

impl Helper {
    /// Makes it the developer's only credential.
    pub fn install(dev: &Developer, status: Value) -> Self {
        let helper = Self(dev.home.path().into());
        let script = format!(
            r#"cd "$0" || exit; echo >> runs; . ./first
            soon=$(date -u -d '2 seconds' +%FT%TZ)
            printf '{{"apiVersion": "{VERSION}", "kind": "ExecCredential", "status": %s}}' "$(sed s/@soon@/$soon/ status)""#
        );
        let args = json!(["-c", script, helper.0]);
        let exec = json!({"apiVersion": VERSION, "command": "sh", "args": args, "interactiveMode": "IfAvailable"});
        dev.edit_kubeconfig(|config| config["users"][0]["user"] = json!({"exec": exec}));
        helper.first("");
        helper.gives(status);
        helper
    }

    /// `@soon@` stands for two seconds after each run.
    pub fn gives(&self, status: Value) {
        self.write("status", &status.to_string());
    }

    /// Commands that each run begins with, in the developer's home.
    pub fn first(&self, script: &str) {
        self.write("first", script);
    }

    pub fn runs(&self) -> usize {
        fs::read_to_string(self.0.join("runs")).unwrap().lines().count()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.join("draft"), text).unwrap();
        fs::rename(self.0.join("draft"), self.0.join(name)).unwrap();
    }
}
