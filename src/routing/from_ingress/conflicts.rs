//! Decides which Ingress of a namespace gets each host and path.

use std::collections::{BTreeMap, BTreeSet};

use super::ingress::{Ingress, Path, Target};
use crate::{
    resource::{Hostname, Reason, ServiceTarget},
    routing::model::{Fault, Scope},
    table::{Match, PathMatch, Rank},
};

/// The limit on one Ingress's withheld paths. Beyond the limit, its hostnames are withheld whole.
const MAX_WITHHELD: usize = 200;

/// A host, a kind of match and a path. Of two matches with the same place, only one could answer.
type Place<'a> = (&'a Option<Hostname>, u8, String);

/// The paths that one Ingress has been given.
pub struct Assignment<'a> {
    pub ingress: &'a Ingress,
    pub open: Vec<OpenPath<'a>>,
    /// The paths that the Ingress restricts and does not serve.
    pub withheld: Vec<(&'a Option<Hostname>, Match)>,
    /// The paths that another Ingress's rule serves for this one, each with that other Ingress.
    pub borrowed: Vec<(&'a Path, &'a Ingress)>,
    pub faults: Vec<Fault>,
}

/// A path that its Ingress serves.
pub struct OpenPath<'a> {
    pub path: &'a Path,
    pub wanted: Match,
    pub target: &'a Target,
    pub canary: Option<(&'a Ingress, &'a ServiceTarget)>,
}

impl<'a> Assignment<'a> {
    fn empty(ingress: &'a Ingress) -> Self {
        Self { ingress, open: Vec::new(), withheld: Vec::new(), borrowed: Vec::new(), faults: Vec::new() }
    }

    pub fn closed(ingress: &'a Ingress) -> Self {
        let is_restricted = |path: &&Path| path.is_denied() || (ingress.is_restricted() && !is_www_redirect(path));
        Self { withheld: withheld(ingress.paths.iter().filter(is_restricted).collect()), ..Self::empty(ingress) }
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Option<Hostname>> {
        // A login covers its whole hostname, even if other Ingresses have won each of this one's paths.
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

/// `ingresses` has the oldest first. The result has the same order.
pub fn assign<'a>(ingresses: &[&'a Ingress]) -> Vec<Assignment<'a>> {
    let mut assignments: Vec<Assignment> = ingresses.iter().map(|ingress| Assignment::empty(ingress)).collect();
    give_paths(&mut assignments);
    give_streams(&mut assignments);
    for (index, canary) in ingresses.iter().enumerate() {
        if is_canary(canary) && !canary.is_closed && canary.options.errors.faults.is_empty() {
            pair(index, &mut assignments);
        }
    }
    keep_restrictions_ahead(&mut assignments);
    assignments
}

/// A restricted Ingress wins a path over an open one. Otherwise the older Ingress wins.
fn give_paths<'a>(assignments: &mut [Assignment<'a>]) {
    let mut mains: Vec<&mut Assignment> =
        assignments.iter_mut().filter(|assignment| !is_canary(assignment.ingress)).collect();
    mains.sort_by_key(|assignment| (!assignment.ingress.is_closed, !assignment.ingress.is_restricted()));
    let all_paths = mains.iter().flat_map(|assignment| &assignment.ingress.paths);
    let named: BTreeSet<&'a Option<Hostname>> =
        all_paths.filter(|path| !is_www_redirect(path)).map(|path| &path.host).collect();

    let mut taken: BTreeMap<Place, (&Ingress, Option<&Target>)> = BTreeMap::new();
    for assignment in mains {
        let ingress = assignment.ingress;
        let is_asked = |path: &Path| !ingress.is_closed && path.served.is_some();
        if ingress.is_restricted() {
            assignment.withheld =
                withheld(ingress.paths.iter().filter(|path| !is_asked(path) && !is_www_redirect(path)).collect());
        }
        let asked = ingress.paths.iter().filter(|path| is_asked(path) && !ingress.options.is_stream());
        for path in asked.filter(|path| !is_www_redirect(path) || !named.contains(&path.host)) {
            let Some((wanted, target)) = &path.served else { continue };
            // A denial wins its tie in the router, whichever Ingress has the path.
            let Some(&(first, first_target)) = taken.get(&place(&path.host, wanted)).filter(|_| !path.is_denied())
            else {
                taken.entry(place(&path.host, wanted)).or_insert((ingress, Some(target)));
                let wanted = Match { is_restricted: ingress.is_restricted() || path.is_denied(), ..wanted.clone() };
                assignment.open.push(OpenPath { path, wanted, target, canary: None });
                continue;
            };
            let (address, is_its_own) = (path.address(), first.key == ingress.key);
            match first_target {
                Some(Target::Redirect(_)) if is_its_own => {}
                // Charts give each of their Ingresses the same snippet.
                Some(same @ Target::Answer(_)) if same == target => {}
                Some(same) if same == target && (is_its_own || !(first.has_options || ingress.has_options)) => {
                    assignment.borrowed.push((path, first));
                }
                _ if first.is_restricted() && !is_its_own => {
                    assignment
                        .conflict(format!("{address} is not served, since Ingress {} restricts it", first.key.name));
                }
                _ => assignment.conflict(format!("{address} is taken by Ingress {}, which came first", first.key.name)),
            }
        }
        for (host, wanted) in &assignment.withheld {
            taken.entry(place(host, wanted)).or_insert((ingress, None));
        }
    }
}

/// A tcp or ssh Ingress takes a whole hostname. It has a path only because every Ingress must have one.
fn give_streams<'a>(assignments: &mut [Assignment<'a>]) {
    let in_http: BTreeSet<&'a Option<Hostname>> =
        assignments.iter().flat_map(|it| &it.open).map(|it| &it.path.host).collect();
    let mut taken: BTreeMap<&Option<Hostname>, (&Ingress, &Target)> = BTreeMap::new();
    let is_a_stream = |ingress: &Ingress| ingress.options.is_stream() && !ingress.is_closed && !is_canary(ingress);
    for assignment in assignments.iter_mut().filter(|assignment| is_a_stream(assignment.ingress)) {
        for path in &assignment.ingress.paths {
            let (Some(name), Some((wanted, target @ Target::Service(_)))) = (&path.host, &path.served) else {
                continue;
            };
            match taken.get(&path.host) {
                _ if in_http.contains(&path.host) => {
                    assignment.conflict(format!(
                        "{name} is not served, since tcp and ssh need a hostname that no other Ingress has"
                    ));
                }
                Some(&(first, same)) if same == target => assignment.borrowed.push((path, first)),
                Some((first, _)) => {
                    assignment.conflict(format!("{name} is taken by Ingress {}, which came first", first.key.name))
                }
                None => {
                    taken.insert(&path.host, (assignment.ingress, target));
                    assignment.open.push(OpenPath { path, wanted: wanted.clone(), target, canary: None });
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

/// Adds each of a canary's backends to the main Ingress's rule for the same host and path.
fn pair(index: usize, assignments: &mut [Assignment]) {
    let canary = assignments[index].ingress;
    for path in &canary.paths {
        let Some((_, Target::Service(service))) = &path.served else { continue };
        let is_like = |open_path: &&mut OpenPath| {
            matches!(open_path.target, Target::Service(_))
                && open_path.path.host == path.host
                && open_path.path.written.trim_end_matches('/') == path.written.trim_end_matches('/')
                && open_path.path.written.is_empty() == path.written.is_empty()
        };
        let mains = assignments.iter_mut().filter(|assignment| !assignment.ingress.options.is_stream());
        let found =
            mains.flat_map(|main| main.open.iter_mut().filter(is_like).map(|open_path| (main.ingress, open_path)));
        let why = match found.min_by_key(|(_, open_path)| open_path.canary.is_some()) {
            None => "no other Ingress of this namespace serves that host and path".into(),
            Some((_, OpenPath { canary: Some((first, _)), .. })) => {
                format!("Ingress {} is its canary already", first.key.name)
            }
            // ingress-nginx would ignore the canary's restrictions, and serve the canary to everyone.
            Some((main, _)) if has_other_restrictions(canary, main) => {
                format!("a canary has the restrictions of Ingress {}, and cannot have its own", main.key.name)
            }
            Some((main, open_path)) => {
                open_path.canary = Some((canary, service));
                assignments[index].borrowed.push((path, main));
                continue;
            }
        };
        let message = format!("{} is not served, since {why}", path.address());
        assignments[index].faults.push(Fault::new(Scope::Rule, "CanaryNotServed", message));
    }
}

fn has_other_restrictions(canary: &Ingress, main: &Ingress) -> bool {
    let (own, theirs) = (&canary.options, &main.options);
    (own.has_checks()
        && !(own.common.restricts_as(&theirs.common)
            && own.snippets.location.answer == theirs.snippets.location.answer))
        || (canary.paths.iter().any(Path::is_denied) && own.snippets.server != theirs.snippets.server)
        || (own.login.is_some() && own.login != theirs.login)
}

/// Patterns rank by their length, so an open `/(.*)` would otherwise take a restricted `/api`.
fn keep_restrictions_ahead(assignments: &mut [Assignment]) {
    let mut restricted: BTreeMap<Option<Hostname>, Vec<(String, u16)>> = BTreeMap::new();
    for Assignment { open, withheld, .. } in &*assignments {
        let guarded = open.iter().filter(|open_path| open_path.wanted.is_restricted);
        let guarded = guarded.map(|open_path| (&open_path.path.host, &open_path.wanted, &*open_path.path.reach.path));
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
    for open_path in assignments
        .iter_mut()
        .flat_map(|assignment| &mut assignment.open)
        .filter(|open_path| !open_path.wanted.is_restricted)
    {
        let (Some(Rank::Length(from)), start) = (open_path.wanted.rank, open_path.path.reach.path.to_lowercase())
        else {
            continue;
        };
        let all = restricted.get(&open_path.path.host).into_iter().flatten();
        let hidden = all.filter(|(theirs, _)| theirs.starts_with(start.trim_end_matches('/')));
        if let Some(to) = hidden.map(|it| it.1).min().filter(|&to| to < from) {
            open_path.wanted.rank = Some(Rank::Lowered { from, to });
        }
    }
}

fn is_canary(ingress: &Ingress) -> bool {
    ingress.options.canary.is_some()
}

fn is_www_redirect(path: &Path) -> bool {
    matches!(path.served, Some((_, Target::WwwRedirect(_))))
}

fn place<'a>(host: &'a Option<Hostname>, wanted: &Match) -> Place<'a> {
    let kind = match (wanted.rank, &wanted.path) {
        (Some(Rank::Last), _) => 0,
        (Some(Rank::First), _) if wanted.path.text() == "/" && !wanted.is_restricted => 5,
        (_, PathMatch::Exact(_)) => 1,
        (_, PathMatch::Regex(_)) => 2,
        (_, PathMatch::Prefix(_)) => 3,
        (_, PathMatch::StartsWith(_)) => 4,
    };
    (host, kind, wanted.path.text().into())
}
