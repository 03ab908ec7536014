//! The types and reasons of a Tunnel's conditions. Users rely on these names, so they must not change.
//! docs/runbook.md says what to do about each.

use std::fmt;

/// Declares an enum whose variants are stored under their own names.
macro_rules! string_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => stringify!($variant),)*
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = ();

            fn from_str(text: &str) -> Result<Self, ()> {
                [$(Self::$variant,)*].into_iter().find(|candidate| candidate.as_str() == text).ok_or(())
            }
        }

        impl PartialEq<$name> for String {
            fn eq(&self, variant: &$name) -> bool {
                self == variant.as_str()
            }
        }
    };
}

string_enum! {
    /// The first four are true when all is well. The rest exist only while they are true.
    ConditionType {
        /// A request to the URL can be served; for a local tunnel, the client may connect.
        Ready,
        /// The Tunnel has its quota slot and all its hostnames.
        Admitted,
        /// Cloudflare has the tunnel, its rules and its DNS records.
        Published,
        /// The token is in its Secret and, unless the tunnel is local, a cloudflared pod is ready.
        ConnectorReady,
        /// kstatus: not ready, and expected to become ready.
        Reconciling,
        /// kstatus: failed, and not retried until the user asks.
        Stalled,
        /// Still serving, but the operator cannot check, repair or change the tunnel.
        Degraded,
        /// A hostname is too deep for Cloudflare's free certificate.
        CertificateNotCovered,
        /// A hostname took visitors from someone else's wildcard record.
        ShadowsWildcard,
        /// A path has an asterisk, which matches only itself.
        PathHasAsterisk,
        /// The Tunnel has annotations of other controllers, which have no effect.
        AnnotationsIgnored,
        /// Cloudflare's cache may hold files that it must no longer serve.
        CacheNotPurged,
        /// Someone else's cloudflared is connected with the tunnel's token.
        HasForeignConnector,
        /// An admin's Access application decides on a path of one of its hostnames.
        PathHasOtherLogin,
    }
}

string_enum! {
    /// Why a Tunnel is not ready, is degraded or has a warning.
    Reason {
        Creating,
        NamespaceNotAllowed,
        HostnameNotAllowed,
        QuotaExceeded,
        CapacityExceeded,
        SlugConflict,
        SlugExhausted,
        DnsConflict,
        DnsPropagating,
        ZoneNotFound,
        ZonePending,
        ZonePaused,
        ZonePartial,
        NameDelegated,
        AccessRequired,
        AccessConflict,
        ExemptionRefused,
        GroupNotFound,
        BlockedByAccess,
        NoReadyPod,
        BackendFailing,
        RouteConflict,
        ServiceNotFound,
        ServicePortNotFound,
        ServiceNotAllowed,
        TargetNotAllowed,
        CaNotFound,
        RestrictionNotSupported,
        RoutesNotServed,
        AnnotationIgnored,
        TableNotConfirmed,
        CloudflareError,
        CloudflareUnauthorized,
        CloudflareRateLimited,
        KubernetesError,
        ResourceConflict,
        ConnectorNotReady,
        HostnameTooDeep,
        ForeignWildcard,
        LiteralAsterisk,
        PurgeFailed,
        PurgeRefused,
        ForeignConnector,
        AdminsApplication,
        NotEnforced,
        ChangeNotConfirmed,
        Stopping,
        ActiveConnections,
        DeletionFailed,
    }
}

impl ConditionType {
    /// The conditions that point out something unexpected, and do not affect readiness.
    pub const WARNINGS: [Self; 7] = [
        Self::CertificateNotCovered,
        Self::ShadowsWildcard,
        Self::PathHasAsterisk,
        Self::AnnotationsIgnored,
        Self::CacheNotPurged,
        Self::HasForeignConnector,
        Self::PathHasOtherLogin,
    ];
}

impl Reason {
    /// Whether the hostname belongs to someone else.
    pub fn is_conflict(self) -> bool {
        matches!(self, Self::SlugConflict | Self::SlugExhausted | Self::DnsConflict | Self::AccessConflict)
    }

    /// Whether the problem is transient: likely to clear with no action from anyone.
    pub fn is_transient(self) -> bool {
        self.is_routine()
            || matches!(
                self,
                Self::CloudflareError | Self::CloudflareRateLimited | Self::ConnectorNotReady | Self::TableNotConfirmed
            )
    }

    /// Whether Cloudflare does not answer for a name, whatever its DNS record says.
    pub fn is_zone_inactive(self) -> bool {
        matches!(self, Self::ZonePending | Self::ZonePaused | Self::ZonePartial | Self::NameDelegated)
    }

    /// Whether the problem is in a hostname's routes, and not in how visitors reach the hostname.
    pub fn is_about_routes(self) -> bool {
        matches!(
            self,
            Self::CaNotFound
                | Self::RestrictionNotSupported
                | Self::RouteConflict
                | Self::RoutesNotServed
                | Self::ServiceNotFound
                | Self::ServicePortNotFound
                | Self::ServiceNotAllowed
        )
    }

    /// Whether every new Tunnel has this reason for a while.
    pub fn is_routine(self) -> bool {
        matches!(self, Self::Creating | Self::DnsPropagating)
    }
}

/// A reason, and the message that tells a person what to do about it.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    pub fn kept_for_former_holder(name: &super::Hostname) -> Self {
        let remedy = "choose another name, or wait until the operator has deleted the old DNS record";
        Self::new(Reason::SlugConflict, format!("{name} was another namespace's before the restore: {remedy}"))
    }

    pub fn login_required(name: &impl fmt::Display) -> Self {
        let remedy = "add the annotation tunnel-operator.dev/access";
        Self::new(Reason::AccessRequired, format!("the admin requires a login in front of {name}: {remedy}"))
    }

    /// The most that an Event's note holds.
    const MAX_MESSAGE_BYTES: usize = 1024;

    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        let mut message: String = message.into();
        message.truncate(message.floor_char_boundary(Self::MAX_MESSAGE_BYTES));
        Self { reason, message }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
