//! Which of a Gateway's namespaces holds a hostname that several ask for.
//!
//! The Gateway's table names the holder, but a restore from Git loses the table. So the record's comment names the
//! holder too.

use super::view::View;
use crate::{
    cloudflare::Record,
    controller::messages::ClaimRequest,
    resource::{Hostname, InstallId, Problem, digest},
};

/// The comment for a new record.
pub fn comment(view: &View, name: &Hostname) -> String {
    match request(view, name).filter(|request| request.is_contested) {
        Some(request) => InstallId::comment_with_holder(&view.facts.mark, &request.namespace),
        None => view.facts.mark.clone(),
    }
}

/// The record with the right comment, if its comment is wrong. A record that leads to this Tunnel names the holder if
/// there is a rival, and never names another namespace.
pub fn corrected(view: &View, record: &Record) -> Option<Record> {
    let request = request(view, &record.name).filter(|_| view.has_own_mark(record))?;
    let is_outdated = record.holder().map_or(request.is_contested, |holder| holder != digest(&[&request.namespace]));
    is_outdated.then(|| Record { id: String::new(), comment: Some(comment(view, &record.name)), ..record.clone() })
}

/// Set if the record is from before a restore, and was then another namespace's.
pub fn conflict(view: &View, record: &Record) -> Option<Problem> {
    let former = view.world.former_holder(view.facts, record)?;
    let namespace = &request(view, &record.name)?.namespace;
    (former != digest(&[namespace])).then(|| Problem::kept_for_former_holder(&record.name))
}

fn request<'a>(view: &View<'a>, name: &Hostname) -> Option<&'a ClaimRequest> {
    view.world.claim_requests.get(view.uid)?.get(name)
}
