//! Reads annotations one by one, and keeps what is wrong with them.

use std::collections::BTreeMap;

use crate::resource::is_label;

#[derive(Default)]
pub struct Reader<'a> {
    pub served: BTreeMap<&'a str, &'a str>,
    pub namespace: &'a str,
    pub prefix: &'static str,
    pub faults: Vec<String>,
    pub slips: Vec<String>,
}

impl<'a> Reader<'a> {
    /// Names are taken to have this prefix from now on.
    pub fn of(&mut self, prefix: &'static str) -> &mut Self {
        self.prefix = prefix;
        self
    }

    /// Charts render an empty value for one that is not set.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.written(name).filter(|text| !text.is_empty())
    }

    pub fn written(&self, name: &str) -> Option<&'a str> {
        self.served.get([self.prefix, name].concat().as_str()).copied()
    }

    /// Without it, a request might reach what it should not.
    pub fn needed<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.fault(name, &why)).ok()
    }

    pub fn optional<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.slips.push(format!("{}{name}: {why}", self.prefix))).ok()
    }

    pub fn fault(&mut self, name: &str, why: &str) {
        self.faults.push(format!("{}{name}: {why}", self.prefix));
    }

    /// The name of a Secret, which may follow its namespace and a slash.
    pub fn secret(&mut self, name: &str) -> Option<String> {
        let own = self.namespace;
        self.needed(name, |text| match text.split_once('/').unwrap_or((own, text)) {
            (namespace, _) if namespace != own => Err(format!("the Secret must be in namespace {own}: copy it there")),
            (_, name) if name.len() <= 253 && name.split('.').all(is_label) => Ok(name.into()),
            _ => Err(format!("{text:?} is not the name of a Secret")),
        })
    }
}
