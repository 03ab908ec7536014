//! What to do about each reason that the translator gives.

pub fn for_reason(reason: &str) -> &'static str {
    match reason {
        "RestrictionNotSupported" | "AnnotationUnknown" => {
            "Replace the restriction with an address list, a password, auth-url or tunnel-operator.dev/access."
        }
        "InvalidAnnotation" | "UnsupportedValue" | "RuleNotSupported" => "Correct or remove what the cause names.",
        "AnnotationIgnored" => "Remove what has no effect, or name it in tunnel-operator.dev/ignore-annotations.",
        "TlsSecretIgnored" | "HstsNotSent" => "If you need HSTS, turn it on for the zone in Cloudflare.",
        "BeyondCloudflaresLimit" => "Check your Cloudflare plan's limit, and keep requests within it.",
        "ProtocolGuessed" => "Set backend-protocol to HTTP or HTTPS.",
        "UnsupportedProtocol" => "Add a BackendTLSPolicy, or set the port's appProtocol to http.",
        "AddressListIncomplete" => "List your visitors' public IPv4 and IPv6 addresses.",
        "ServiceNotFound" | "ServicePortNotFound" | "InvalidKind" => "Name a Service and a port that exist.",
        "ServiceNotAllowed" => "Use a Service with a selector, or ask the admin to allow this one.",
        "RefNotPermitted" => "Ask the other namespace for the grant.",
        "AuthServiceNotFound" => "Name the authentication service's Service in auth-url.",
        "SecretNotFound" | "InvalidSecret" | "InvalidConfigMap" => "Make or mend that object, in the same namespace.",
        "RouteConflict" | "AccessConflict" | "CanaryNotServed" => "Change or delete one of the objects that compete.",
        "SlugConflict" => {
            "Keep a hostname's routes in one namespace. To share one, the admin sets ingressClass.gateway, and a \
             domains entry of that name."
        }
        "SiblingNotServed" => "Move all Ingresses of the host together.",
        "NoHostname" => "Give it a hostname.",
        "NoMatchingParent" | "NotAllowedByListeners" | "NoMatchingListenerHostname" => {
            "Make its parentRefs and hostnames fit a listener that admits it."
        }
        "NeedsHttp2" => "Set protocol: http2 in the annotation tunnel-operator.dev/connector.",
        "RedirectLoop" => "Add an HTTPS listener, or turn on Always Use HTTPS in Cloudflare and remove the rule.",
        _ => "The runbook and the routing reference explain each reason.",
    }
}
