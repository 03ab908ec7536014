//! The admin's choices about logging in with no kubeconfig. Doc comments here are the flags' help.

use clap::Args;

use super::values;
use crate::resource::{Access, Hostname, Ttl};

const EMAIL: &str = "{email}";

#[derive(Args, Clone, Debug)]
pub struct LoginSettings {
    /// Where people with no kubeconfig log in. Without it, no one can
    #[arg(id = "login_hostname", long = "login-hostname", env = "LOGIN_HOSTNAME", value_parser = one_hostname)]
    pub hostname: Option<Hostname>,
    /// Who may log in, in the form of a Tunnel's spec.access, as JSON or YAML. The default admits no one
    #[arg(id = "login_access", long = "login-access", env = "LOGIN_ACCESS", default_value = "{}", value_parser = people)]
    pub access: Access,
    /// How long a session lasts. Its tunnels end with it
    #[arg(id = "login_max_age", long = "login-max-age", env = "LOGIN_MAX_AGE", default_value = "24h")]
    pub max_age: Ttl,
    /// A template for spec.owner of a person's Tunnels. With {email} alone, the person shares Tunnels and a quota with
    /// the cluster user of that name, but gets no Kubernetes rights
    #[arg(id = "login_username", long = "login-username", env = "LOGIN_USERNAME", default_value = "login:{email}", value_parser = template)]
    username: String,
    /// The Service, in the operator's namespace, whose one port leads to LOGIN_PORT
    #[arg(
        id = "login_service",
        long = "login-service",
        env = "LOGIN_SERVICE",
        default_value = "tunnel-operator-login"
    )]
    pub service: String,
}

impl LoginSettings {
    pub fn username_of(&self, email: &str) -> String {
        self.username.replace(EMAIL, email)
    }
}

fn one_hostname(text: &str) -> Result<Hostname, String> {
    let hostname = text.parse::<Hostname>().map_err(|error| error.to_string())?;
    if hostname.is_wildcard() { Err("people log in at one hostname, not at a wildcard".into()) } else { Ok(hostname) }
}

fn people(text: &str) -> Result<Access, String> {
    let access = values::access(text)?;
    if !access.service_tokens.is_empty() {
        return Err("only people can log in, so remove serviceTokens; a machine uses a Kubernetes token".into());
    }
    Ok(access.normalized())
}

fn template(text: &str) -> Result<String, String> {
    match text.matches(EMAIL).count() {
        1 => Ok(text.into()),
        _ => Err(format!("it must hold {EMAIL} once, so that no two people have the same name")),
    }
}

#[cfg(test)]
mod tests {
    use crate::controller::Settings;

    #[test]
    fn a_bad_setting_is_refused_with_its_cause() {
        for (flag, cause) in [
            ("--login-hostname=*.example.com", "not at a wildcard"),
            ("--login-access={serviceTokens: [a]}", "only people"),
            ("--login-access={email: [a@example.com]}", "unknown key"),
            ("--login-username=everyone", "{email} once"),
            ("--login-max-age=0s", "above zero"),
        ] {
            let error = Settings::from_flags(&[flag]).unwrap_err().to_string();
            assert!(error.contains(cause), "{flag}: {error}");
        }
    }
}
