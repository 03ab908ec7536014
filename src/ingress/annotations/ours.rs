//! Our own annotations.

use std::collections::BTreeMap;

use super::values;
use crate::{
    resource::annotation::{self, ROUTER},
    sidecar::Login,
};

/// None if its author has not said. A login needs the router.
pub fn wants_router(annotations: &BTreeMap<String, String>) -> Result<Option<bool>, String> {
    let said = annotations.get(ROUTER).map(|text| values::flag(text).map_err(|why| format!("{ROUTER}: {why}")));
    Ok(said.transpose()?.or(annotations.contains_key(annotation::ACCESS).then_some(true)))
}

pub fn login(annotations: &BTreeMap<String, String>) -> Option<Login> {
    annotations.get(annotation::ACCESS).map(|text| Login::read(text))
}
