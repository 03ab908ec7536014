//! Which Ingress has each path in a router's table.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::{
    inputs::Inputs,
    room::Room,
    rules::{Builder, Entry},
    shares::Shares,
};
use crate::{
    ingress::{
        warning::Warning,
        wish::{Path, Reach, Target, Wish},
    },
    resource::{Hostname, RouterSpec},
    sidecar::{Site, Sites},
    table::{Match, PathMatch, Rank, Route},
};

/// Each may have a hostname of its own.
pub const MAX_PATHS: usize = RouterSpec::MAX_HOSTNAMES;
/// Of one Ingress. With more, its hostnames are withheld whole.
const MAX_WITHHELD: usize = 200;

/// The same for two matches of which only one could answer.
type Place = (Option<Hostname>, u8, String);

/// What one Ingress has been given.
struct Lot<'a> {
    wish: &'a Wish,
    open: Vec<Entry<'a>>,
    closed: Vec<(Option<Hostname>, Match)>,
}

pub fn compile(inputs: &Inputs, wishes: &[&Wish], shares: &mut Shares) -> Sites {
    let (canaries, mains): (Vec<&Wish>, Vec<&Wish>) = wishes.iter().partition(|wish| wish.options.canary.is_some());
    let mut lots = share_out(inputs, &mains, shares);
    let usable = canaries.into_iter().filter(|canary| !canary.is_withheld && canary.options.faults.is_empty());
    usable.for_each(|canary| pair(canary, &mut lots, shares));
    keep_restrictions_ahead(&mut lots);
    lots.sort_by_key(|lot| (lot.wish.created_at, &lot.wish.name));

    let mut sites = Sites::default();
    for Lot { wish, open, closed } in lots {
        let mut builder = Builder::new(inputs, wish, &mut sites.authorities, shares);
        // A login is for its whole hostname, even if another Ingress has won each of its paths.
        let logged_in = wish.paths.iter().filter(|it| wish.options.login.is_some() && !it.written.is_empty());
        let paths = open.iter().map(|it| it.path).chain(logged_in.filter(|it| it.host.is_some()));
        let hosts: BTreeSet<&Option<Hostname>> =
            paths.map(|it| &it.host).chain(closed.iter().map(|it| &it.0)).collect();
        for host in hosts {
            let here: Vec<&Entry> = open.iter().filter(|entry| entry.path.host == *host).collect();
            let shut = closed.iter().filter(|(other, _)| other == host).map(|(_, wanted)| wanted.clone());
            sites.all.push(Arc::new(Site {
                created_at: wish.created_at,
                hostname: host.clone(),
                login: wish.options.login.clone(),
                is_withheld: here.is_empty(),
                route: builder.route(&here, shut.collect()),
            }));
        }
    }
    sites
}

/// An Ingress that keeps someone out comes before one that does not, and then the older does.
fn share_out<'a>(inputs: &Inputs, wishes: &[&'a Wish], shares: &mut Shares) -> Vec<Lot<'a>> {
    let is_twin = |path: &Path| matches!(path.served, Some((_, Target::Twin(_))));
    let named: BTreeSet<&Option<Hostname>> =
        wishes.iter().flat_map(|wish| &wish.paths).filter(|path| !is_twin(path)).map(|path| &path.host).collect();
    let asked = |wish: &'a Wish| {
        let paths = wish.paths.iter().filter(|path| !is_twin(path) || !named.contains(&path.host));
        paths.filter(|_| !wish.is_withheld && !wish.options.is_stream()).filter_map(move |path| {
            let (wanted, target) = path.served.as_ref()?;
            Some(Entry {
                path,
                wanted: Match { is_restricted: wish.is_restricted(), ..wanted.clone() },
                target,
                canary: None,
            })
        })
    };
    let at = |entry: &Entry| place(&entry.path.host, &entry.wanted);
    let held: BTreeMap<Place, &str> = inputs.table.routes.iter().flat_map(|route| served(route)).collect();
    let kept = wishes.iter().flat_map(|wish| asked(wish)).map(|entry| at(&entry)).filter(|it| held.contains_key(it));
    let mut room = Room::new(kept.collect(), MAX_PATHS);

    let mut wishes = wishes.to_vec();
    wishes.sort_by_key(|wish| (!wish.is_withheld, !wish.is_restricted()));
    let (mut lots, mut taken) = (Vec::new(), BTreeMap::<Place, (&Wish, Option<&Target>)>::new());
    for wish in wishes {
        let (mut entries, mut open): (Vec<Entry>, Vec<Entry>) = (asked(wish).collect(), Vec::new());
        if let Err(warning) = room.take(entries.iter().map(at)) {
            shares.warn_first(&wish.name, warning);
            entries.retain(|entry| held.get(&at(entry)) == Some(&wish.name.as_str()));
        }
        let is_left_out = |path: &&Path| !entries.iter().any(|entry| std::ptr::eq(entry.path, *path)) && !is_twin(path);
        let closed = withheld(wish.paths.iter().filter(|_| wish.is_restricted()).filter(is_left_out).collect());
        for entry in entries {
            let Some(&(first, target)) = taken.get(&at(&entry)) else {
                shares.serve(&wish.name, &entry.path.host);
                taken.insert(at(&entry), (wish, Some(entry.target)));
                open.push(entry);
                continue;
            };
            let (address, is_its_own) = (entry.path.address(), first.name == wish.name);
            let note = match target {
                Some(Target::Redirect(_)) if is_its_own => continue,
                Some(same)
                    if same == entry.target && (is_its_own || (first.served.is_empty() && wish.served.is_empty())) =>
                {
                    shares.serve(&wish.name, &entry.path.host);
                    continue;
                }
                _ if first.is_restricted() && !is_its_own => {
                    format!("{address} is not served, since another Ingress restricts it")
                }
                _ => format!("{address} is taken by Ingress {}, which came first", first.name),
            };
            shares.warn(&wish.name, Warning::new("RouteConflict", note));
        }
        closed.iter().for_each(|(host, wanted)| _ = taken.entry(place(host, wanted)).or_insert((wish, None)));
        lots.push(Lot { wish, open, closed });
    }
    lots
}

fn withheld(paths: Vec<&Path>) -> Vec<(Option<Hostname>, Match)> {
    if paths.len() <= MAX_WITHHELD {
        return paths.into_iter().map(|path| (path.host.clone(), path.reach.as_match())).collect();
    }
    let hosts: BTreeSet<&Option<Hostname>> = paths.into_iter().map(|path| &path.host).collect();
    hosts.into_iter().map(|host| (host.clone(), Reach::everything().as_match())).collect()
}

/// Gives each of a canary's backends to the rule that has the same host and path.
fn pair<'a>(canary: &'a Wish, lots: &mut [Lot<'a>], shares: &mut Shares) {
    let own = &canary.options;
    for path in &canary.paths {
        let Some((_, Target::Service(service))) = &path.served else { continue };
        let is_like = |entry: &&mut Entry| {
            let (theirs, is_a_backend) = (entry.path, matches!(entry.target, Target::Service(_)));
            is_a_backend
                && theirs.host == path.host
                && theirs.written.trim_end_matches('/') == path.written.trim_end_matches('/')
                && theirs.written.is_empty() == path.written.is_empty()
        };
        let mut found: Vec<(&Wish, &mut Entry)> = lots
            .iter_mut()
            .flat_map(|lot| lot.open.iter_mut().filter(is_like).map(|entry| (lot.wish, entry)))
            .collect();
        found.sort_by_key(|(_, entry)| entry.canary.is_some());
        let why = match found.into_iter().next() {
            None => "no other Ingress of this namespace serves that host and path".into(),
            Some((_, Entry { canary: Some((first, _)), .. })) => {
                format!("Ingress {} is its canary already", first.name)
            }
            // nginx would ignore them, and serve it to everyone.
            Some((main, _))
                if (own.has_guard()
                    && (own.guard != main.options.guard || own.passwords != main.options.passwords))
                    || (own.login.is_some() && own.login != main.options.login) =>
            {
                format!("a canary has the restrictions of Ingress {}, and cannot have its own", main.name)
            }
            Some((_, entry)) => {
                entry.canary = Some((canary, service));
                shares.serve(&canary.name, &path.host);
                continue;
            }
        };
        shares.warn(
            &canary.name,
            Warning::new("CanaryNotServed", format!("{} is not served, since {why}", path.address())),
        );
    }
}

/// Patterns rank by their length, so an open `/(.*)` would otherwise take a restricted `/api`.
fn keep_restrictions_ahead(lots: &mut [Lot]) {
    let mut restricted: BTreeMap<Option<Hostname>, Vec<(String, u16)>> = BTreeMap::new();
    for Lot { open, closed, .. } in &*lots {
        let guarded = open
            .iter()
            .filter(|it| it.wanted.is_restricted)
            .map(|it| (&it.path.host, &it.wanted, &*it.path.reach.path));
        for (host, wanted, start) in
            guarded.chain(closed.iter().map(|(host, wanted)| (host, wanted, text(&wanted.path))))
        {
            let length = match (wanted.rank, &wanted.path) {
                (Some(Rank::Length(length)), _) => length,
                (None, PathMatch::Prefix(path) | PathMatch::StartsWith(path)) => path.len() as u16,
                _ => continue,
            };
            restricted.entry(host.clone()).or_default().push((start.to_lowercase(), length));
        }
    }
    for entry in lots.iter_mut().flat_map(|lot| &mut lot.open).filter(|entry| !entry.wanted.is_restricted) {
        let (Some(Rank::Length(from)), start) = (entry.wanted.rank, entry.path.reach.path.to_lowercase()) else {
            continue;
        };
        let all = restricted.get(&entry.path.host).into_iter().flatten();
        let hidden = all.filter(|(theirs, _)| theirs.starts_with(start.trim_end_matches('/')));
        if let Some(to) = hidden.map(|it| it.1).min().filter(|&to| to < from) {
            entry.wanted.rank = Some(Rank::Lowered { from, to });
        }
    }
}

/// The places of a route of the last table, each with its Ingress.
fn served(route: &Route) -> impl Iterator<Item = (Place, &str)> {
    let host = route.attachments.first().and_then(|(_, host)| host.clone());
    let rules = route.rules.iter().filter(|rule| !Builder::withholds(rule));
    rules.flat_map(|rule| &rule.matches).map(move |it| (place(&host, it), route.name.trim_start_matches(Site::PREFIX)))
}

fn place(host: &Option<Hostname>, wanted: &Match) -> Place {
    let kind = match (wanted.rank, &wanted.path) {
        (Some(Rank::Last), _) => 0,
        (_, PathMatch::Exact(_)) => 1,
        (_, PathMatch::Regex(_)) => 2,
        (_, PathMatch::Prefix(_)) => 3,
        (_, PathMatch::StartsWith(_)) => 4,
    };
    (host.clone(), kind, text(&wanted.path).into())
}

fn text(path: &PathMatch) -> &str {
    match path {
        PathMatch::Exact(text) | PathMatch::Prefix(text) | PathMatch::StartsWith(text) => text,
        PathMatch::Regex(pattern) => pattern.as_str(),
    }
}
