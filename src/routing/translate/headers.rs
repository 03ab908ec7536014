//! Adds the headers in a ConfigMap to a route's rules.

use std::sync::Arc;

use super::inputs::Inputs;
use crate::{
    routing::{
        from_annotations::values,
        model::{Fault, FileId, FileKind, HeaderSource, Key, Part, Route, Scope},
    },
    table::{EditAction, Filter, HeaderEdit, Rule, Template},
};

/// Returns false if the route must be closed, because its authentication service would be asked another question.
pub fn add(inputs: &Inputs, route: &Route, rules: &mut Arc<[Rule]>, faults: &mut Vec<Fault>) -> bool {
    for source in &route.header_sources {
        match (source, read(inputs, route.namespace(), source)) {
            (HeaderSource::ForResponses(_), Ok(edits)) => {
                for rule in Arc::make_mut(rules) {
                    rule.filters.push(Filter::EditResponse(edits.clone()));
                }
            }
            (HeaderSource::ForAuth(_), Ok(edits)) => {
                for filter in Arc::make_mut(rules).iter_mut().flat_map(|rule| &mut rule.filters) {
                    if let Filter::ForwardAuth(auth) = filter {
                        auth.edits.extend(edits.iter().cloned());
                    }
                }
            }
            (HeaderSource::ForResponses(_), Err(why)) => {
                faults.push(Fault::new(
                    Scope::Rule,
                    "InvalidConfigMap",
                    format!("served without custom-headers: {why}"),
                ));
            }
            (HeaderSource::ForAuth(_), Err(why)) => {
                faults.push(Fault::new(Scope::Route, "InvalidConfigMap", format!("not served, since {why}")));
                return false;
            }
        }
    }
    true
}

/// A route's author may not be allowed to read the ConfigMap, so no error quotes a value.
fn read(inputs: &Inputs, namespace: &str, source: &HeaderSource) -> Result<Vec<HeaderEdit>, String> {
    let (HeaderSource::ForResponses(name) | HeaderSource::ForAuth(name)) = source;
    let id = FileId { kind: FileKind::ConfigMap, key: Key::new(namespace, name), part: Part::Headers };
    let entries =
        inputs.file(id).map(|files| &files.entries).filter(|it| (1..=FileId::MAX_HEADERS).contains(&it.len()));
    let entries =
        entries.ok_or_else(|| format!("there is no ConfigMap {name} with 1 to {} headers", FileId::MAX_HEADERS))?;
    let edit = |(header, text): (&String, &Arc<str>)| {
        // A block scalar in YAML ends in a line break, and a long policy is written over several lines.
        let text = text.lines().map(str::trim).collect::<Vec<&str>>().join(" ");
        let value = match source {
            HeaderSource::ForResponses(_) => values::header(&text).map(|_| Template::text(text.trim())),
            HeaderSource::ForAuth(_) => values::header_template(text.trim()),
        };
        let value = value.map_err(|_| {
            format!("{header} in ConfigMap {name} is too long, or has a control character or an unknown variable")
        })?;
        Ok(HeaderEdit { action: EditAction::Set, name: values::header_name(header)?, value })
    };
    entries.iter().map(edit).collect()
}
