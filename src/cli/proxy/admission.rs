//! Chooses a request's app by the router's own matching, and asks the guards whether it may pass.

use http::{HeaderValue, StatusCode, header::AUTHORIZATION, request::Parts};

use super::{
    Proxy,
    guard::{Guard, Proof},
    pass,
    refusal::Refusal,
};
use crate::{
    matching::{Matcher, Readings, Unmatchable},
    net::visitor,
};

pub struct Admission {
    /// The index of the request's app, if it has one.
    pub app: Option<usize>,
    /// The cookies to set, if the request may pass.
    pub outcome: Result<Vec<HeaderValue>, Refusal>,
}

/// An app, and the guards that stand before it for one request.
struct Choice<'a> {
    app: Option<usize>,
    guards: Vec<(usize, &'a Guard)>,
}

impl Proxy {
    /// Takes the proofs of a password out of the request: they are not for the captures, nor for any app.
    pub(super) fn admit(&self, site: usize, head: &mut Parts) -> Admission {
        let (app, outcome) = match self.choose(site, head) {
            Ok(choice) => (choice.app, ask(&choice.guards, head)),
            Err(_) => {
                (None, Err(Refusal::new(StatusCode::BAD_REQUEST, "This path can be read as that of another app.")))
            }
        };
        // A browser sends the password of one path to its neighbours too.
        let mut guards = self.apps_at(site).filter_map(|(_, app)| app.settings.guard.as_ref());
        let is_refused_password = outcome.is_err() && visitor::credentials(&head.headers).is_some();
        if is_refused_password || guards.any(|guard| guard.knows_password(&head.headers)) {
            head.headers.remove(AUTHORIZATION);
        }
        pass::remove_all(&mut head.headers);
        Admission { app, outcome }
    }

    fn choose(&self, site: usize, head: &Parts) -> Result<Choice<'_>, Unmatchable> {
        let is_divided = self.apps_at(site).any(|(_, app)| !app.settings.path.is_empty());
        let (matcher, path) = (Matcher::new(head), Readings::new(head.uri.path(), is_divided));
        if is_divided && path.may_escape() {
            return Err(Unmatchable::AmbiguousPath);
        }
        let mut guards = Vec::new();
        for (index, app) in self.apps_at(site) {
            let is_chosen = app.settings.path.is_empty() || matcher.takes(&app.prefix, &path)?;
            // Two apps may be one server, which may read /ADMIN or /admin.json as /admin.
            if let Some(guard) = &app.settings.guard
                && (is_chosen || matcher.resembles(&app.guarded_prefix, &path)?)
            {
                guards.push((index, guard));
            }
            if is_chosen {
                return Ok(Choice { app: Some(index), guards });
            }
        }
        Ok(Choice { app: None, guards })
    }
}

fn ask(guards: &[(usize, &Guard)], head: &Parts) -> Result<Vec<HeaderValue>, Refusal> {
    let mut cookies = Vec::new();
    for (app, guard) in guards {
        if let Proof::Password(pass) = guard.admit(head)? {
            cookies.extend(pass.cookie(*app));
        }
    }
    Ok(cookies)
}
