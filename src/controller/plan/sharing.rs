//! Which of a Tunnel's hostnames have one Access application between them.

use super::view::View;
use crate::{
    cloudflare::App,
    controller::observed::Known,
    resource::{Hostname, Tunnel},
};

pub fn is_asked_for(tunnel: &Tunnel) -> bool {
    let are_alike = || tunnel.spec.router_hostnames().all(|hostname| hostname.access.is_none());
    tunnel.spec.access.as_ref().is_some_and(|access| access.shared) && are_alike()
}

pub fn is_shared(view: &View, app: &App) -> bool {
    view.apps().addresses_of(app).len() > 1
}

/// The application that a hostname should join: the largest with room, so that all end in the same.
pub fn to_join<'a>(view: &View<'a>) -> Option<&'a App> {
    let apps = view.apps();
    let names =
        apps.names_marked(&view.facts.mark).filter(|name| is_asked_for(view.tunnel()) && view.status().holds(name));
    let own = names.filter_map(|name| if let Known::Seen(app) = apps.get(name) { Some(app) } else { None });
    own.filter(|app| view.bears_mark(*app) && has_room(app)).max_by_key(|app| rank(app))
}

/// Whether a hostname must leave its application, before it gets the right one. Cloudflare lets no
/// hostname have two.
pub fn is_misplaced(view: &View, app: &App) -> bool {
    match is_asked_for(view.tunnel()) {
        true => to_join(view).is_some_and(|other| rank(other) > rank(app)),
        false => is_shared(view, app),
    }
}

pub fn with(view: &View, app: &App, name: &Hostname) -> App {
    let old = view.apps().addresses_of(app);
    if old.contains(name) {
        return app.clone();
    }
    app.clone().spread(&old, &old.iter().chain([name]).cloned().collect::<Vec<Hostname>>())
}

pub fn without(view: &View, app: &App, name: &Hostname) -> App {
    let old = view.apps().addresses_of(app);
    app.clone().spread(&old, &old.iter().filter(|other| *other != name).cloned().collect::<Vec<Hostname>>())
}

fn has_room(app: &App) -> bool {
    app.addresses().count() < App::MAX_DESTINATIONS
}

fn rank(app: &App) -> (usize, &str) {
    (app.addresses().count(), &app.id)
}
