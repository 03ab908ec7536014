//! The Secrets that deliver API keys, and the Secret that holds the signing key.
//!
//! A user's Secret is in the operator's namespace, with a Role for that user alone. A namespace's Secret is in that
//! namespace: whoever may read Secrets there already has the tokens of its tunnels.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::STANDARD};
use chrono::{DateTime, Utc};
use k8s_openapi::{
    ByteString,
    api::{
        authorization::v1::{ResourceAttributes, SubjectAccessReview, SubjectAccessReviewSpec},
        core::v1::Secret,
        rbac::v1::{Role, RoleBinding},
    },
    apimachinery::pkg::apis::meta::v1::OwnerReference,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{DeleteParams, ListParams, ObjectMeta, Patch, PatchParams, PostParams, Preconditions},
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{
    api::{
        error::{Code, Result},
        signer::Signer,
    },
    cluster::{FIELD_MANAGER, Kind, describe},
    resource::secret_key,
    wire::{KeyLocation, Scope},
};

const RBAC: &str = "rbac.authorization.k8s.io";
/// Marks the operator's key Secrets and their RBAC objects. The value is the operator's class.
const CLASS_LABEL: &str = "tunnel-operator.dev/key";
const EXPIRY_ANNOTATION: &str = "tunnel-operator.dev/expires-at";
const SEED_ENTRY: &str = "seed";
/// How many times to check whether a new RoleBinding has taken effect.
const GRANT_POLLS: usize = 40;
const GRANT_POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct SigningKey {
    pub signer: Signer,
    /// The signing Secret, which owns users' Secrets. The chart creates it, so an uninstall deletes users' keys.
    owner_ref: Option<OwnerReference>,
}

#[derive(Clone)]
pub struct Secrets {
    pub client: Client,
    pub class: String,
    /// The operator's namespace.
    pub namespace: String,
}

impl Secrets {
    pub fn location(&self, scope: &Scope) -> KeyLocation {
        let name = format!("tunnel-operator-{}-key", self.class);
        match scope {
            Scope::Namespace(namespace) => KeyLocation { namespace: namespace.clone(), name },
            Scope::User(user) => {
                // The whole hash, since two users with one Secret could read each other's key.
                let hash: String = Sha256::digest(user).iter().map(|byte| format!("{byte:02x}")).collect();
                KeyLocation { namespace: self.namespace.clone(), name: format!("{name}-{hash}") }
            }
        }
    }

    /// Reads the signing key, and generates its seed at first use. If two replicas race, one gets a conflict and its
    /// caller retries.
    pub async fn signing_key(&self) -> Result<SigningKey> {
        let secrets = self.api::<Secret>(&self.namespace);
        let name = format!("tunnel-operator-{}-signer", self.class);
        let signer_of = |secret: &Secret| Signer::new(&secret.data.as_ref()?.get(SEED_ENTRY)?.0);
        let seed = ByteString(rand::random::<[u8; Signer::SEED_BYTES]>().into());
        let secret = match secrets.get_opt(&name).await? {
            Some(secret) if signer_of(&secret).is_some() => secret,
            Some(empty) => {
                let patch =
                    json!({"metadata": {"resourceVersion": empty.resource_version()}, "data": {SEED_ENTRY: seed}});
                secrets.patch(&name, &PatchParams::default(), &Patch::Merge(patch)).await?
            }
            None => {
                let metadata = ObjectMeta { name: Some(name), ..Default::default() };
                let secret = Secret { metadata, data: Some([(SEED_ENTRY.into(), seed)].into()), ..Default::default() };
                secrets.create(&PostParams::default(), &secret).await?
            }
        };
        let signer = signer_of(&secret).ok_or_else(|| Code::InternalError.because("the signing Secret has no seed"))?;
        Ok(SigningKey { signer, owner_ref: secret.owner_ref(&()) })
    }

    /// The key in the scope's Secret. Fails if the Secret is not the operator's, so that it is never overwritten.
    pub async fn read(&self, scope: &Scope) -> Result<Option<String>> {
        let KeyLocation { namespace, name } = self.location(scope);
        let Some(secret) = self.api::<Secret>(&namespace).get_opt(&name).await? else { return Ok(None) };
        if secret.labels().get(CLASS_LABEL) != Some(&self.class) {
            return Err(Code::InternalError.because(format!("the Secret {namespace}/{name} is not the operator's")));
        }
        Ok(secret_key::read(&secret, KeyLocation::ENTRY).map(Into::into))
    }

    pub async fn write(
        &self,
        signing_key: &SigningKey,
        scope: &Scope,
        key: &str,
        expires_at: DateTime<Utc>,
    ) -> kube::Result<()> {
        let location = self.location(scope);
        let owner = signing_key.owner_ref.as_ref().filter(|_| location.namespace == self.namespace);
        let secret = json!({
            "metadata": {
                "labels": {CLASS_LABEL: self.class},
                "annotations": {EXPIRY_ANNOTATION: expires_at},
                "ownerReferences": owner.as_slice(),
            },
            "data": {KeyLocation::ENTRY: STANDARD.encode(key)},
        });
        self.apply::<Secret>(&location, secret).await
    }

    /// Returns once `user` can read their Secret. A Role and a RoleBinding are written only if the user cannot yet.
    pub async fn grant(&self, user: &str) -> Result<()> {
        let location = self.location(&Scope::User(user.into()));
        if self.may_read(user, &location).await? {
            return Ok(());
        }
        let secret = self.api::<Secret>(&location.namespace).get_metadata(&location.name).await?;
        let owner = json!({"apiVersion": "v1", "kind": "Secret", "name": location.name, "uid": secret.uid()});
        let metadata = json!({"labels": {CLASS_LABEL: self.class}, "ownerReferences": [owner]});
        let rule =
            json!({"apiGroups": [""], "resources": ["secrets"], "resourceNames": [location.name], "verbs": ["get"]});
        self.apply::<Role>(&location, json!({"metadata": metadata, "rules": [rule]})).await?;
        let binding = json!({
            "metadata": metadata,
            "roleRef": {"apiGroup": RBAC, "kind": "Role", "name": location.name},
            "subjects": [{"apiGroup": RBAC, "kind": "User", "name": user}],
        });
        self.apply::<RoleBinding>(&location, binding).await?;
        for _ in 0..GRANT_POLLS {
            if self.may_read(user, &location).await? {
                return Ok(());
            }
            tokio::time::sleep(GRANT_POLL_INTERVAL).await;
        }
        Err(Code::ServiceUnavailable
            .because("the right to read the key has not taken effect")
            .retry_after(GRANT_POLL_INTERVAL))
    }

    /// Deletes the Secrets of expired keys. Kubernetes then garbage-collects their Roles and RoleBindings.
    pub async fn remove_expired(self, now: DateTime<Utc>) {
        let key_secrets = ListParams::default().labels(&format!("{CLASS_LABEL}={}", self.class));
        let remove = async {
            for secret in Api::<Secret>::all(self.client.clone()).list_metadata(&key_secrets).await? {
                let expiry =
                    secret.annotations().get(EXPIRY_ANNOTATION).and_then(|time| time.parse::<DateTime<Utc>>().ok());
                if expiry.is_some_and(|expiry| expiry < now) {
                    let if_unchanged = Preconditions { uid: secret.uid(), resource_version: secret.resource_version() };
                    let secrets = self.api::<Secret>(&secret.namespace().unwrap_or_default());
                    // A leftover Secret is harmless, and the next key renewal retries the deletion.
                    secrets.delete(&secret.name_any(), &DeleteParams::default().preconditions(if_unchanged)).await.ok();
                }
            }
            kube::Result::Ok(())
        };
        if let Err(error) = remove.await {
            tracing::warn!(error = describe(&error), "cannot look for expired keys");
        }
    }

    async fn may_read(&self, user: &str, location: &KeyLocation) -> kube::Result<bool> {
        let resource_attributes = Some(ResourceAttributes {
            verb: Some("get".into()),
            resource: Some("secrets".into()),
            namespace: Some(location.namespace.clone()),
            name: Some(location.name.clone()),
            ..Default::default()
        });
        let spec = SubjectAccessReviewSpec { user: Some(user.into()), resource_attributes, ..Default::default() };
        let review = SubjectAccessReview { spec, ..Default::default() };
        let review = Api::all(self.client.clone()).create(&PostParams::default(), &review).await?;
        Ok(review.status.is_some_and(|status| status.allowed))
    }

    async fn apply<K: Kind>(&self, location: &KeyLocation, mut object: Value) -> kube::Result<()> {
        object["apiVersion"] = K::api_version(&()).into();
        object["kind"] = K::kind(&()).into();
        object["metadata"]["name"] = location.name.as_str().into();
        let params = PatchParams::apply(FIELD_MANAGER).force();
        self.api::<K>(&location.namespace).patch(&location.name, &params, &Patch::Apply(object)).await?;
        Ok(())
    }

    fn api<K: Kind>(&self, namespace: &str) -> Api<K> {
        Api::namespaced(self.client.clone(), namespace)
    }
}
