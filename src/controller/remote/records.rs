//! A Tunnel's DNS records. One that lacks its mark is never changed.

use std::collections::{BTreeMap, BTreeSet};

use futures::future::join_all;

use super::{Obstacle, Remote};
use crate::{
    cloudflare::{Cname, Id, Record, Result, TunnelId},
    resource::{Hostname, Problem, Reason},
};

/// What stands at a name.
pub(super) enum Site {
    Free(Id),
    Ours(Id, Record),
    Blocked(Obstacle),
}

impl Remote<'_> {
    pub(super) async fn ensure_records(
        &self,
        id: &TunnelId,
        wanted: &BTreeSet<Hostname>,
        published: &mut BTreeSet<Hostname>,
        obstacles: &mut BTreeMap<Hostname, Obstacle>,
        afresh: bool,
    ) -> Result<()> {
        let mut astray: BTreeMap<Hostname, Site> = BTreeMap::new();
        if afresh || !published.is_subset(wanted) {
            let (kept, stale): (Vec<_>, Vec<_>) =
                self.marked_records().await?.into_iter().partition(|(_, record)| wanted.contains(&record.name));
            self.delete_records(Some(id), &stale).await?;
            published.clear();
            for (zone, record) in kept {
                if record.serves(id) {
                    published.insert(record.name);
                } else {
                    astray.insert(record.name.clone(), Site::Ours(zone, record));
                }
            }
        }

        let missing: Vec<&Hostname> = wanted.iter().filter(|&name| !published.contains(name)).collect();
        let placing =
            missing.iter().map(|&name| self.place(id, name, astray.remove(name), obstacles.contains_key(name)));
        let mut outcome = Ok(());
        for (&name, placed) in missing.iter().zip(join_all(placing).await) {
            match placed {
                Ok(None) => drop(published.insert(name.clone())),
                Ok(Some(obstacle)) => drop(obstacles.insert(name.clone(), obstacle)),
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
        obstacles.retain(|name, _| !published.contains(name));
        outcome
    }

    /// A fresh read of every zone in which the status says that this Tunnel may have records.
    pub(super) async fn marked_records(&self) -> Result<Vec<(Id, Record)>> {
        let mut zones = BTreeSet::new();
        for hostname in self.tunnel.state().held_hostnames() {
            zones.extend(self.api.zone_of(hostname).await?.map(|zone| zone.id));
        }
        let (prefix, mut marked) = (self.operator.install.comment_prefix(), Vec::new());
        for zone in zones {
            let records = self.api.records_with_comment(&zone, &prefix, &self.comment).await?;
            marked.extend(records.into_iter().map(|record| (zone.clone(), record)));
        }
        Ok(marked)
    }

    /// Deletes those that still lead to this Tunnel. One that was pointed elsewhere is someone's work.
    pub(super) async fn delete_records(&self, current: Option<&TunnelId>, marked: &[(Id, Record)]) -> Result<()> {
        let delete = async |zone: &Id, record: &Record| {
            let ours = match record.tunnel() {
                Some(target) if Some(&target) == current => true,
                // It may be an earlier tunnel of this Tunnel, which someone deleted.
                Some(target) => self.api.tunnel_name(&target).await?.as_ref() == Some(&self.name),
                None => false,
            };
            if !ours {
                tracing::warn!(hostname = %record.name, "leaving a DNS record that points elsewhere");
                return Ok(());
            }
            self.api.delete_record(zone, record).await
        };
        join_all(marked.iter().map(|(zone, record)| delete(zone, record))).await.into_iter().collect()
    }

    pub(super) async fn look_at(&self, name: &Hostname) -> Result<Site> {
        let Some(zone) = self.api.zone_of(name).await? else {
            let message = format!("the Cloudflare account has no zone for {name} that the operator's token can see");
            return Ok(Site::Blocked(Problem::new(Reason::ZoneNotFound, message).into()));
        };
        let records = self.api.records_named(&zone.id, name).await?.into_iter().filter(Record::blocks_cname);
        Ok(match records.min_by_key(|record| record.has_comment(&self.comment)) {
            None => Site::Free(zone.id),
            Some(record) if record.has_comment(&self.comment) => Site::Ours(zone.id, record),
            Some(record) => {
                let message = format!(
                    "{name} already has a DNS record ({}) that is not this Tunnel's: delete it in Cloudflare, or choose another name",
                    record.kind
                );
                Site::Blocked(Obstacle { problem: Problem::new(Reason::DnsConflict, message), comment: record.comment })
            }
        })
    }

    /// Points one name at the tunnel, or says what is in the way.
    async fn place(
        &self,
        id: &TunnelId,
        name: &Hostname,
        seen: Option<Site>,
        was_blocked: bool,
    ) -> Result<Option<Obstacle>> {
        let cname = Cname { name: name.clone(), tunnel: id.clone(), comment: self.comment.clone() };
        let site = match (seen, self.api.zone_of(name).await?) {
            (Some(site), _) => site,
            // Cloudflare refuses a clash, so a new name needs no look first.
            (None, Some(zone)) if !was_blocked => Site::Free(zone.id),
            (None, _) => self.look_at(name).await?,
        };
        let site = match site {
            Site::Free(zone) => match self.api.create_record(&zone, cname.clone()).await {
                Err(error) if error.is_name_taken() => self.look_at(name).await?,
                created => return created.map(|()| None),
            },
            site => site,
        };
        match site {
            Site::Blocked(obstacle) => Ok(Some(obstacle)),
            Site::Ours(_, record) if record.serves(id) => Ok(None),
            Site::Ours(zone, record) => self.api.restore_record(&zone, &record, &cname).await.map(|()| None),
            // Cloudflare does not list the records that Workers and R2 manage.
            Site::Free(_) => {
                let message =
                    format!("Cloudflare says that {name} is in use, perhaps by a Worker: choose another name");
                Ok(Some(Problem::new(Reason::DnsConflict, message).into()))
            }
        }
    }
}
