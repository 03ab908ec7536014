//! Shared logins: with `access.shared`, a Tunnel's hostnames use one Access application between them.

use super::view::View;
use crate::{
    cloudflare::App,
    controller::observed::Known,
    resource::{Hostname, Tunnel},
};

/// Whether a Tunnel asks for a shared application. A hostname with a login of its own rules that out.
pub fn is_requested(tunnel: &Tunnel) -> bool {
    let has_no_hostname_logins = || tunnel.spec.router_hostnames().all(|hostname| hostname.access.is_none());
    tunnel.spec.access.as_ref().is_some_and(|access| access.shared) && has_no_hostname_logins()
}

/// Whether an application covers more than one address.
pub fn is_shared(view: &View, app: &App) -> bool {
    view.apps().addresses_of(app).len() > 1
}

/// The application that a hostname should join: the largest with room, so that all hostnames end up in the same one.
pub fn to_join<'a>(view: &View<'a>) -> Option<&'a App> {
    let apps = view.apps();
    let names =
        apps.names_marked(&view.facts.mark).filter(|name| is_requested(view.tunnel()) && view.status().holds(name));
    let seen = names.filter_map(|name| if let Known::Seen(app) = apps.get(name) { Some(app) } else { None });
    seen.filter(|app| view.has_own_mark(*app) && has_room(app)).max_by_key(|app| rank(app))
}

/// Whether a hostname must leave `app` before it gets the right application. Cloudflare lets no hostname have two.
pub fn is_misplaced(view: &View, app: &App) -> bool {
    match is_requested(view.tunnel()) {
        true => to_join(view).is_some_and(|other| rank(other) > rank(app)),
        false => is_shared(view, app),
    }
}

pub fn with_hostname(view: &View, app: &App, name: &Hostname) -> App {
    let old = view.apps().addresses_of(app);
    if old.contains(name) {
        return app.clone();
    }
    app.clone().with_hostnames(&old, &old.iter().chain([name]).cloned().collect::<Vec<Hostname>>())
}

pub fn without_hostname(view: &View, app: &App, name: &Hostname) -> App {
    let old = view.apps().addresses_of(app);
    app.clone().with_hostnames(&old, &old.iter().filter(|other| *other != name).cloned().collect::<Vec<Hostname>>())
}

fn has_room(app: &App) -> bool {
    app.addresses().count() < App::MAX_DESTINATIONS
}

/// Orders applications by size. The id breaks ties, so that every decision picks the same one.
fn rank(app: &App) -> (usize, &str) {
    (app.addresses().count(), &app.id)
}
