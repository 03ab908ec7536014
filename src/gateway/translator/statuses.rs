//! Which statuses a turn's verdicts concern, and the writing of them.

use chrono::{SecondsFormat, Utc};

use super::{BATCH, Done, Translator};
use crate::{
    gateway::status::{self, Kind, Statuses, Verdicts},
    sidecar::Key,
};

impl Translator {
    /// None for a Gateway that is no longer served.
    pub(super) fn note(&mut self, gateway: Key, verdicts: Option<Verdicts>) {
        let (old, none) = (self.verdicts.remove(&gateway).flatten(), Verdicts::default());
        let (is_first, old, new) = (old.is_none(), old.unwrap_or_default(), verdicts.as_ref().unwrap_or(&none));
        let routes =
            old.routes.keys().chain(new.routes.keys()).filter(|key| old.routes.get(key) != new.routes.get(key));
        routes.for_each(|key| self.statuses.push(Kind::Route, key.clone()));
        if is_first || old.policies != new.policies {
            self.cache.policies.all().for_each(|policy| self.statuses.push(Kind::Policy, policy.meta.key.clone()));
        }
        self.statuses.push(Kind::Gateway, gateway.clone());
        if self.context.config.settings.serves_ingresses(gateway.parts()) {
            let new = verdicts.as_ref().map(|it| it.guests.clone());
            self.context.guests.receptions.send_if_modified(|all| std::mem::replace(all, new) != *all);
        }
        match verdicts {
            Some(verdicts) => drop(self.verdicts.insert(gateway, Some(verdicts))),
            None => drop(self.work.remove(&gateway)),
        }
    }

    /// Says whether more are waiting that could be compared at once.
    pub(super) fn write_statuses(&mut self) -> bool {
        let (controller, time) =
            (self.context.controller_name(), Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true));
        let statuses = Statuses { cache: &self.cache, verdicts: &self.verdicts, controller: &controller, time };
        for _ in 0..BATCH {
            let Some((key, kind)) = self.statuses.next() else { return false };
            let Some(patch) = statuses.patch(kind, &key) else {
                self.statuses.finish(&(key, kind));
                continue;
            };
            let client = self.context.client.clone();
            self.tasks.spawn(async move {
                let must_retry = status::write(&client, kind, &key, patch).await;
                Done::Status((key, kind), must_retry)
            });
        }
        true
    }
}
