//! Reads annotations one by one, and collects their errors.

use std::collections::BTreeMap;

use crate::{
    annotations::{Annotations, Class, Classified},
    resource::is_label,
    routing::model::{Fault, Scope},
};

#[derive(Default)]
pub struct Reader<'a> {
    served: BTreeMap<&'a str, &'a str>,
    pub namespace: &'a str,
    /// Of two annotations with the same name, that with the earlier prefix counts.
    prefixes: &'static [&'static str],
    pub errors: Errors,
}

#[derive(Debug, Default, PartialEq)]
pub struct Errors {
    /// The errors that close the object.
    pub faults: Vec<String>,
    /// The errors that the object is served in spite of.
    pub warnings: Vec<String>,
}

impl Errors {
    pub fn as_faults(&self) -> impl Iterator<Item = Fault> {
        let invalid = |scope: Scope, message: String| Fault::new(scope, "InvalidAnnotation", message);
        let faults =
            self.faults.iter().map(move |why| invalid(Scope::Route, format!("not served until this is mended: {why}")));
        faults.chain(self.warnings.iter().map(move |why| invalid(Scope::Note, format!("served without {why}"))))
    }
}

impl<'a> Reader<'a> {
    pub fn new(annotations: &'a Annotations, classified: &Classified<'a>, namespace: &'a str) -> Self {
        let keys = classified.keys(&[Class::Served]).into_iter();
        let served = keys.filter_map(|key| Some((key, annotations.get(key)?.trim())));
        Self { served: served.collect(), namespace, ..Self::default() }
    }

    /// Sets the prefixes of the names that are read from now on.
    pub fn of(&mut self, prefixes: &'static [&'static str]) -> &mut Self {
        self.prefixes = prefixes;
        self
    }

    /// The annotation's full key, if the object has the annotation.
    pub fn key(&self, name: &str) -> Option<&'a str> {
        let mut keys = self.prefixes.iter().map(|prefix| [prefix, name].concat());
        keys.find_map(|key| Some(*self.served.get_key_value(key.as_str())?.0))
    }

    /// An empty value counts as absent, since charts render one for an option that is not set.
    pub fn text(&self, name: &str) -> Option<&'a str> {
        self.written(name).filter(|text| !text.is_empty())
    }

    pub fn written(&self, name: &str) -> Option<&'a str> {
        self.served.get(self.key(name)?).copied()
    }

    /// An error closes the object, since without this annotation a request might reach what it should not.
    pub fn needed<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.fault(name, &why)).ok()
    }

    /// An error is reported, and the object is served without this annotation.
    pub fn optional<T>(&mut self, name: &str, parse: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parse(self.text(name)?).map_err(|why| self.warn(name, &why)).ok()
    }

    pub fn fault(&mut self, name: &str, why: &str) {
        self.errors.faults.push(format!("{}: {why}", self.key(name).unwrap_or(name)));
    }

    pub fn warn(&mut self, name: &str, why: &str) {
        self.errors.warnings.push(format!("{}: {why}", self.key(name).unwrap_or(name)));
    }

    pub fn secret(&mut self, name: &str) -> Option<String> {
        self.needed(name, self.own_object("Secret"))
    }

    /// A parser for the name of an object of this namespace. The name may follow the namespace and a slash.
    pub fn own_object(&self, kind: &'static str) -> impl FnOnce(&str) -> Result<String, String> + use<'a> {
        let own = self.namespace;
        move |text: &str| match text.split_once('/').unwrap_or((own, text)) {
            (namespace, _) if namespace != own => Err(format!("the {kind} must be in namespace {own}: copy it there")),
            (_, name) if name.len() <= 253 && name.split('.').all(is_label) => Ok(name.into()),
            _ => Err(format!("{text:?} is not the name of a {kind}")),
        }
    }
}
