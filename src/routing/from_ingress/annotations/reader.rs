//! Reads annotations one by one, and collects their errors.

use std::collections::BTreeMap;

use crate::resource::is_label;

#[derive(Default)]
pub struct Reader<'a> {
    pub served: BTreeMap<&'a str, &'a str>,
    pub namespace: &'a str,
    pub prefix: &'static str,
    /// The errors that close the Ingress.
    pub faults: Vec<String>,
    /// The errors that the Ingress is served in spite of.
    pub warnings: Vec<String>,
}

impl<'a> Reader<'a> {
    /// Sets the prefix of the names that are read from now on.
    pub fn of(&mut self, prefix: &'static str) -> &mut Self {
        self.prefix = prefix;
        self
    }

    /// An empty value counts as absent, since charts render one for an option that is not set.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.written(name).filter(|text| !text.is_empty())
    }

    pub fn written(&self, name: &str) -> Option<&'a str> {
        self.served.get([self.prefix, name].concat().as_str()).copied()
    }

    /// An error closes the Ingress, since without this annotation a request might reach what it should not.
    pub fn needed<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.fault(name, &why)).ok()
    }

    /// An error is reported, and the Ingress is served without this annotation.
    pub fn optional<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.warnings.push(format!("{}{name}: {why}", self.prefix))).ok()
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
