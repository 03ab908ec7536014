//! Which of a namespace's Ingresses has each path.

use std::collections::{BTreeMap, BTreeSet};

use super::ingress::{Ingress, Path, Target};
use crate::{
    resource::{Hostname, Reason, ServiceTarget},
    routing::model::{Fault, Scope},
    table::{Match, PathMatch, Rank},
};

/// Of one Ingress. With more, its hostnames are withheld whole.
const MAX_WITHHELD: usize = 200;

/// The same for two matches of which only one could answer.
type Place<'a> = (&'a Option<Hostname>, u8, String);

/// What one Ingress has been given.
pub struct Share<'a> {
    pub ingress: &'a Ingress,
    pub open: Vec<Entry<'a>>,
    /// What it restricts and does not serve.
    pub withheld: Vec<(&'a Option<Hostname>, Match)>,
    /// The paths that another Ingress's rule serves for it, with that Ingress.
    pub borrowed: Vec<(&'a Path, &'a Ingress)>,
    pub faults: Vec<Fault>,
}

/// A path that its Ingress serves.
pub struct Entry<'a> {
    pub path: &'a Path,
    pub wanted: Match,
    pub target: &'a Target,
    pub canary: Option<(&'a Ingress, &'a ServiceTarget)>,
}

impl<'a> Share<'a> {
    fn empty(ingress: &'a Ingress) -> Self {
        Self { ingress, open: Vec::new(), withheld: Vec::new(), borrowed: Vec::new(), faults: Vec::new() }
    }

    pub fn closed(ingress: &'a Ingress) -> Self {
        Self {
            withheld: withheld(ingress.paths.iter().filter(|path| !is_twin(path)).collect()),
            ..Self::empty(ingress)
        }
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Option<Hostname>> {
        // A login is for its whole hostname, even if another Ingress has won each of its paths.
        let logged_in = self.ingress.paths.iter().filter(|path| {
            self.ingress.options.login.is_some()
                && path.host.is_some()
                && !path.written.is_empty()
                && !is_canary(self.ingress)
        });
        let paths = self.open.iter().map(|it| it.path).chain(self.borrowed.iter().map(|it| it.0)).chain(logged_in);
        paths.map(|path| &path.host).chain(self.withheld.iter().map(|it| it.0))
    }

    fn conflict(&mut self, message: String) {
        self.faults.push(Fault::new(Scope::Rule, Reason::RouteConflict.as_str(), message));
    }
}

/// `ingresses` are in order of age, and so are their shares.
pub fn share_out<'a>(ingresses: &[&'a Ingress]) -> Vec<Share<'a>> {
    let mut shares: Vec<Share> = ingresses.iter().map(|ingress| Share::empty(ingress)).collect();
    give_paths(&mut shares);
    give_streams(&mut shares);
    for (index, canary) in ingresses.iter().enumerate() {
        if is_canary(canary) && !canary.is_closed && canary.options.faults.is_empty() {
            pair(index, &mut shares);
        }
    }
    keep_restrictions_ahead(&mut shares);
    shares
}

/// An Ingress that keeps someone out comes before one that does not, and then the older does.
fn give_paths<'a>(shares: &mut [Share<'a>]) {
    let mut mains: Vec<&mut Share> = shares.iter_mut().filter(|share| !is_canary(share.ingress)).collect();
    mains.sort_by_key(|share| (!share.ingress.is_closed, !share.ingress.is_restricted()));
    let all_paths = mains.iter().flat_map(|share| &share.ingress.paths);
    let named: BTreeSet<&'a Option<Hostname>> =
        all_paths.filter(|path| !is_twin(path)).map(|path| &path.host).collect();

    let mut taken: BTreeMap<Place, (&Ingress, Option<&Target>)> = BTreeMap::new();
    for share in mains {
        let ingress = share.ingress;
        let is_asked = |path: &Path| !ingress.is_closed && path.served.is_some();
        if ingress.is_restricted() {
            share.withheld = withheld(ingress.paths.iter().filter(|path| !is_asked(path) && !is_twin(path)).collect());
        }
        let asked = ingress.paths.iter().filter(|path| is_asked(path) && !ingress.options.is_stream());
        for path in asked.filter(|path| !is_twin(path) || !named.contains(&path.host)) {
            let Some((wanted, target)) = &path.served else { continue };
            let Some(&(first, first_target)) = taken.get(&place(&path.host, wanted)) else {
                taken.insert(place(&path.host, wanted), (ingress, Some(target)));
                let wanted = Match { is_restricted: ingress.is_restricted(), ..wanted.clone() };
                share.open.push(Entry { path, wanted, target, canary: None });
                continue;
            };
            let (address, is_its_own) = (path.address(), first.key == ingress.key);
            match first_target {
                Some(Target::Redirect(_)) if is_its_own => {}
                Some(same) if same == target && (is_its_own || !(first.has_options || ingress.has_options)) => {
                    share.borrowed.push((path, first));
                }
                _ if first.is_restricted() && !is_its_own => {
                    share.conflict(format!("{address} is not served, since Ingress {} restricts it", first.key.name));
                }
                _ => share.conflict(format!("{address} is taken by Ingress {}, which came first", first.key.name)),
            }
        }
        for (host, wanted) in &share.withheld {
            taken.entry(place(host, wanted)).or_insert((ingress, None));
        }
    }
}

/// The path of a tcp or ssh Ingress is only there because an Ingress must have one.
fn give_streams<'a>(shares: &mut [Share<'a>]) {
    let in_http: BTreeSet<&'a Option<Hostname>> =
        shares.iter().flat_map(|it| &it.open).map(|it| &it.path.host).collect();
    let mut taken: BTreeMap<&Option<Hostname>, (&Ingress, &Target)> = BTreeMap::new();
    let is_a_stream = |ingress: &Ingress| ingress.options.is_stream() && !ingress.is_closed && !is_canary(ingress);
    for share in shares.iter_mut().filter(|share| is_a_stream(share.ingress)) {
        for path in &share.ingress.paths {
            let (Some(name), Some((wanted, target @ Target::Service(_)))) = (&path.host, &path.served) else {
                continue;
            };
            match taken.get(&path.host) {
                _ if in_http.contains(&path.host) => {
                    share.conflict(format!(
                        "{name} is not served, since tcp and ssh need a hostname that no other Ingress has"
                    ));
                }
                Some(&(first, same)) if same == target => share.borrowed.push((path, first)),
                Some((first, _)) => {
                    share.conflict(format!("{name} is taken by Ingress {}, which came first", first.key.name))
                }
                None => {
                    taken.insert(&path.host, (share.ingress, target));
                    share.open.push(Entry { path, wanted: wanted.clone(), target, canary: None });
                }
            }
        }
    }
}

fn withheld(paths: Vec<&Path>) -> Vec<(&Option<Hostname>, Match)> {
    if paths.len() <= MAX_WITHHELD {
        return paths.into_iter().map(|path| (&path.host, path.reach.as_match())).collect();
    }
    let hosts: BTreeSet<&Option<Hostname>> = paths.into_iter().map(|path| &path.host).collect();
    hosts.into_iter().map(|host| (host, Match::everything())).collect()
}

/// Gives each of a canary's backends to the rule that has the same host and path.
fn pair(index: usize, shares: &mut [Share]) {
    let canary = shares[index].ingress;
    for path in &canary.paths {
        let Some((_, Target::Service(service))) = &path.served else { continue };
        let is_like = |entry: &&mut Entry| {
            matches!(entry.target, Target::Service(_))
                && entry.path.host == path.host
                && entry.path.written.trim_end_matches('/') == path.written.trim_end_matches('/')
                && entry.path.written.is_empty() == path.written.is_empty()
        };
        let mains = shares.iter_mut().filter(|share| !share.ingress.options.is_stream());
        let found = mains.flat_map(|main| main.open.iter_mut().filter(is_like).map(|entry| (main.ingress, entry)));
        let why = match found.min_by_key(|(_, entry)| entry.canary.is_some()) {
            None => "no other Ingress of this namespace serves that host and path".into(),
            Some((_, Entry { canary: Some((first, _)), .. })) => {
                format!("Ingress {} is its canary already", first.key.name)
            }
            // nginx would ignore them, and serve it to everyone.
            Some((main, _)) if has_other_restrictions(canary, main) => {
                format!("a canary has the restrictions of Ingress {}, and cannot have its own", main.key.name)
            }
            Some((main, entry)) => {
                entry.canary = Some((canary, service));
                shares[index].borrowed.push((path, main));
                continue;
            }
        };
        let message = format!("{} is not served, since {why}", path.address());
        shares[index].faults.push(Fault::new(Scope::Rule, "CanaryNotServed", message));
    }
}

fn has_other_restrictions(canary: &Ingress, main: &Ingress) -> bool {
    let (own, theirs) = (&canary.options, &main.options);
    (own.has_guard() && (own.guard != theirs.guard || own.passwords != theirs.passwords))
        || (own.login.is_some() && own.login != theirs.login)
}

/// Patterns rank by their length, so an open `/(.*)` would otherwise take a restricted `/api`.
fn keep_restrictions_ahead(shares: &mut [Share]) {
    let mut restricted: BTreeMap<Option<Hostname>, Vec<(String, u16)>> = BTreeMap::new();
    for Share { open, withheld, .. } in &*shares {
        let guarded = open.iter().filter(|entry| entry.wanted.is_restricted);
        let guarded = guarded.map(|entry| (&entry.path.host, &entry.wanted, &*entry.path.reach.path));
        let withheld = withheld.iter().map(|(host, wanted)| (*host, wanted, wanted.path.text()));
        for (host, wanted, start) in guarded.chain(withheld) {
            let length = match (wanted.rank, &wanted.path) {
                (Some(Rank::Length(length)), _) => length,
                (None, PathMatch::Prefix(path) | PathMatch::StartsWith(path)) => path.len() as u16,
                _ => continue,
            };
            restricted.entry(host.clone()).or_default().push((start.to_lowercase(), length));
        }
    }
    for entry in shares.iter_mut().flat_map(|share| &mut share.open).filter(|entry| !entry.wanted.is_restricted) {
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

fn is_canary(ingress: &Ingress) -> bool {
    ingress.options.canary.is_some()
}

fn is_twin(path: &Path) -> bool {
    matches!(path.served, Some((_, Target::Twin(_))))
}

fn place<'a>(host: &'a Option<Hostname>, wanted: &Match) -> Place<'a> {
    let kind = match (wanted.rank, &wanted.path) {
        (Some(Rank::Last), _) => 0,
        (_, PathMatch::Exact(_)) => 1,
        (_, PathMatch::Regex(_)) => 2,
        (_, PathMatch::Prefix(_)) => 3,
        (_, PathMatch::StartsWith(_)) => 4,
    };
    (host, kind, wanted.path.text().into())
}
