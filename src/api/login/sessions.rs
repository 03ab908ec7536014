//! The sessions, each a Secret in the operator's namespace, so that every replica has them and a restart loses none.

use std::future::ready;

use futures::StreamExt;
use k8s_openapi::{ByteString, api::core::v1::Secret};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, ObjectMeta, Patch, PostParams, Preconditions},
};
use kube_runtime::{
    WatchStreamExt,
    reflector::{ObjectRef, Store, store::Writer},
    watcher,
};
use serde_json::json;

use super::{
    session::{Record, Session},
    tokens::SessionId,
};
use crate::{
    api::error::{Code, Result},
    cluster::{ignore_codes, patch_params, watch_config},
    resource::{Tunnel, digest, label, secret_key},
};

const ENTRY: &str = "session";
/// For an admin who looks for one person's sessions.
const EMAIL_ANNOTATION: &str = "tunnel-operator.dev/email";
const MAX_SESSIONS: usize = 5000;
const MAX_SESSIONS_OF_PERSON: usize = 20;

pub struct Sessions {
    secrets: Api<Secret>,
    cache: Store<Secret>,
    namespace: String,
    class: String,
}

impl Sessions {
    /// Starts the watch that fills the cache.
    pub fn new(client: Client, namespace: &str, class: &str) -> Self {
        let (secrets, writer) = (Api::<Secret>::namespaced(client, namespace), Writer::default());
        let cache = writer.as_reader();
        let ours = watch_config().labels(&format!("{}={class}", label::SESSION));
        let events = watcher(secrets.clone(), ours).default_backoff().modify(|it| it.managed_fields_mut().clear());
        tokio::spawn(events.reflect(writer).for_each(|_| ready(())));
        Self { secrets, cache, namespace: namespace.into(), class: class.into() }
    }

    /// A CLI's challenge names its session, so a login can be confirmed only once.
    pub fn name_for(&self, challenge: &str) -> String {
        format!("tunnel-operator-{}-session-{}", self.class, digest(&[challenge]))
    }

    /// For callers with no proof that the session was ever made, who must not cost a call to Kubernetes.
    pub fn cached(&self, name: &str) -> Option<Session> {
        read(&*self.cache.get(&ObjectRef::new(name).within(&self.namespace))?)
    }

    /// Another replica may have just made the session or exchanged its code, so the cache's word is final only for a
    /// session that is in use.
    pub async fn find(&self, name: &str) -> Result<Option<Session>> {
        match self.cached(name).filter(|session| session.record.challenge.is_none()) {
            Some(session) => Ok(Some(session)),
            None => Ok(self.secrets.get_opt(name).await?.as_ref().and_then(read)),
        }
    }

    pub fn all(&self) -> Vec<Session> {
        self.cache.state().iter().filter_map(|secret| read(secret)).collect()
    }

    pub async fn create(&self, name: String, record: &Record, owner: &Tunnel) -> Result<()> {
        self.make_room(&record.email).await?;
        let metadata = ObjectMeta {
            name: Some(name),
            labels: Some([(label::SESSION.into(), self.class.clone())].into()),
            annotations: Some([(EMAIL_ANNOTATION.into(), record.email.clone())].into()),
            owner_references: Some(owner.owner_ref(&()).into_iter().collect()),
            ..ObjectMeta::default()
        };
        let secret = Secret { metadata, data: Some([(ENTRY.into(), encode(record))].into()), ..Secret::default() };
        match self.secrets.create(&PostParams::default(), &secret).await {
            Err(kube::Error::Api(status)) if status.is_already_exists() => {
                Err(Code::OauthAlreadyUsed.because("this login has been confirmed already"))
            }
            created => Ok(created.map(drop)?),
        }
    }

    /// A person is never locked out by their own old sessions: the oldest one goes.
    async fn make_room(&self, email: &str) -> Result<()> {
        let all = self.all();
        let own: Vec<&Session> = all.iter().filter(|session| session.record.email == email).collect();
        match own.iter().min_by_key(|session| session.record.confirmed_at) {
            Some(oldest) if own.len() >= MAX_SESSIONS_OF_PERSON => self.delete(&oldest.id).await,
            _ if all.len() >= MAX_SESSIONS => {
                Err(Code::ServiceUnavailable.because(format!("the limit is {MAX_SESSIONS} sessions: tell an admin")))
            }
            _ => Ok(()),
        }
    }

    /// Notes that the CLI has taken its tokens. Of two that race, one is refused.
    pub async fn mark_exchanged(&self, session: &Session) -> Result<()> {
        let record = encode(&session.record.clone().exchanged());
        let patch = json!({"metadata": {"resourceVersion": session.resource_version}, "data": {ENTRY: record}});
        match self.secrets.patch(&session.id.name, &patch_params(), &Patch::Merge(patch)).await {
            Err(kube::Error::Api(status)) if status.is_conflict() => {
                Err(Code::LoginCodeUsed.because("this login code has been used"))
            }
            patched => Ok(patched.map(drop)?),
        }
    }

    pub async fn delete(&self, id: &SessionId) -> Result<()> {
        let same = Preconditions { uid: Some(id.uid.clone()), resource_version: None };
        Ok(ignore_codes(
            self.secrets.delete(&id.name, &DeleteParams::default().preconditions(same)).await,
            &[404, 409],
        )?)
    }
}

fn encode(record: &Record) -> ByteString {
    ByteString(json!(record).to_string().into_bytes())
}

fn read(secret: &Secret) -> Option<Session> {
    let record = serde_json::from_str(secret_key::read(secret, ENTRY)?).ok()?;
    let id = SessionId { name: secret.name_any(), uid: secret.uid()? };
    Some(Session { id, resource_version: secret.resource_version(), record })
}
