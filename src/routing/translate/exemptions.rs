//! The paths that routes exempt from their hostname's login.

use super::inputs::Inputs;
use crate::{
    resource::{Exemption, Hostname, PathMatch, Problem, Reason},
    routing::model::Route,
};

#[derive(Default)]
pub struct Exemptions {
    pub granted: Vec<String>,
    /// Why the first of the other paths keeps its login.
    pub refusal: Option<Box<Problem>>,
}

impl Exemptions {
    /// `routes` serve the hostname, oldest first. `guardian` is the route that gives the hostname its login.
    pub fn at<'a>(
        inputs: &Inputs,
        name: &Hostname,
        guardian: Option<&Route>,
        routes: impl Iterator<Item = &'a Route>,
    ) -> Self {
        let mut exemptions = Self::default();
        let asked = routes.flat_map(|route| route.exempt.iter().map(move |path| (route, path)));
        for (route, path) in asked.filter(|_| guardian.is_some() || inputs.outer_login(name).is_some()) {
            if exemptions.granted.contains(path) {
                continue;
            }
            let is_full = exemptions.granted.len() == Exemption::MAX_PER_LOGIN;
            match refusal(inputs, name, guardian, route, path)
                .or(is_full.then_some("the hostname has too many exempt paths"))
            {
                Some(why) => {
                    let problem =
                        Problem::new(Reason::ExemptionRefused, format!("{name}{path} keeps its login: {why}"));
                    exemptions.refusal.get_or_insert(problem.into());
                }
                None => exemptions.granted.push(path.clone()),
            }
        }
        exemptions
    }
}

fn refusal(
    inputs: &Inputs,
    name: &Hostname,
    guardian: Option<&Route>,
    route: &Route,
    path: &str,
) -> Option<&'static str> {
    let parent = inputs.parent;
    if guardian.is_some_and(|guardian| guardian.namespace() != route.namespace()) {
        Some("that login is another namespace's")
    } else if route.login.is_some() && guardian.is_none_or(|guardian| guardian.login != route.login) {
        Some("the route that asks for the exemption has another login than the hostname")
    } else if parent.login.is_some() && !parent.exempt.iter().any(|allowed| PathMatch::is_within(path, allowed)) {
        Some(match parent.is_a_gateway() {
            true => "the Gateway's login does not list that path under exempt",
            false => "the Tunnel's spec.access does not list that path under exempt",
        })
    } else {
        inputs.config.login_policy(name).exemption_refusal(name)
    }
}
