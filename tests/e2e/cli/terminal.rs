//! The dashboard, in a real terminal.

use sandbox::test::{eventually, shared};
use serde_json::json;

use super::support::{App, Developer, Helper, assert_has};

/// A tmux server of the test's own, with one shell.
struct Terminal<'a>(&'a Developer);

impl<'a> Terminal<'a> {
    async fn open(dev: &'a Developer, width: &str, height: &str) -> Self {
        let (terminal, kubeconfig) = (Self(dev), format!("KUBECONFIG={}", dev.kubeconfig().display()));
        terminal.tmux(&["new-session", "-d", "-x", width, "-y", height, "-e", &kubeconfig, "sh"]).await;
        terminal
    }

    async fn tmux(&self, arguments: &[&str]) -> String {
        let socket = self.0.home.path().join("tmux");
        let own_server = ["-u", "-f", "/dev/null", "-S", socket.to_str().unwrap()];
        self.0.world.run("tmux", &[&own_server, arguments].concat(), "").await.unwrap().ok().unwrap()
    }

    async fn enter(&self, line: &str) {
        self.tmux(&["send-keys", line, "Enter"]).await;
    }

    async fn shows(&self, text: &str) -> String {
        let probe = async || Some(self.tmux(&["capture-pane", "-p"]).await).filter(|screen| screen.contains(text));
        eventually(&format!("{text:?} on the screen"), probe).await
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_dashboard_shows_requests_survives_resizing_and_gives_the_terminal_back() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let terminal = Terminal::open(&dev, "110", "30").await;
        let up = format!("{} up --port {} --url {}", env!("CARGO_BIN_EXE_kubectl-tunnel"), app.port, dev.slug);
        terminal
            .enter(&format!(r#"modes=$(stty -g); {up}; echo "exit $?"; [ "$modes" = "$(stty -g)" ] && echo same-$?"#))
            .await;

        terminal.shows("● online").await;
        world.visit(&dev.host, "/missing").await.unwrap();
        let screen = terminal.shows("404 Not Found").await;
        let forwarding = format!("https://{} -> http://localhost:{}", dev.host, app.port);
        for part in
            [&dev.name, "Version", "Region", "Latency", &forwarding, "ttl      opn      rt1      rt5      p50      p90"]
        {
            assert_has(&screen, part);
        }

        for (width, height) in [("5", "2"), ("200", "60"), ("70", "20")] {
            terminal.tmux(&["resize-window", "-x", width, "-y", height]).await;
        }
        world.visit(&dev.host, "/after").await.unwrap();
        assert_has(&terminal.shows("/after").await, "Ctrl-C to stop");

        terminal.tmux(&["send-keys", "C-c"]).await;
        assert_has(&terminal.shows("same-0").await, "exit 0");
        assert_eq!(terminal.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]).await, "0 1\n");
        dev.assert_nothing_left().await;

        // Closing the window is as good as Ctrl-C. The lease would outlast this test.
        terminal.enter(&format!("{up} --lease 10m")).await;
        terminal.shows("● online").await;
        terminal.tmux(&["kill-server"]).await;
        dev.until_no_tunnel().await;
    });
}

#[test]
#[ignore = "needs tmux"]
fn a_small_pane_shows_the_whole_url_the_requests_and_whether_the_app_is_up() {
    shared(async |world| {
        let (dev, (app, socket)) = (Developer::new(&world).await, App::down());
        let terminal = Terminal::open(&dev, "40", "12").await;
        terminal.enter(&format!("{} up {} --url {}", env!("CARGO_BIN_EXE_kubectl-tunnel"), app.port, dev.slug)).await;
        terminal.shows("● online").await;
        assert_has(&terminal.shows("Nothing listens").await.replace('\n', ""), &format!("https://{}", dev.host));

        app.listen(socket);
        let screen = async || terminal.tmux(&["capture-pane", "-p"]).await;
        eventually("the warning to go", async || (!screen().await.contains("Nothing listens")).then_some(())).await;
        world.visit(&dev.host, "/broken").await.ok();
        assert_has(&terminal.shows("/broken").await, " cut ");
        terminal.tmux(&["resize-window", "-x", "200", "-y", "12"]).await;
        terminal.shows("200 cut off").await;
        terminal.tmux(&["kill-server"]).await;
        dev.until_no_tunnel().await;
    });
}

#[test]
#[ignore = "needs tmux"]
fn a_helper_stays_behind_a_full_screen_until_it_has_to_ask() {
    shared(async |world| {
        let (dev, app) = (Developer::new(&world).await, App::start());
        let helper =
            Helper::install(&dev, json!({"token": world.token_of("admin").unwrap(), "expirationTimestamp": "@soon@"}));
        dev.edit_kubeconfig(|config| config["users"][0]["user"]["as"] = json!(dev.name));
        let terminal = Terminal::open(&dev, "110", "30").await;
        let is_full_screen = async || terminal.tmux(&["display", "-p", "#{alternate_on}"]).await == "1\n";

        let up = format!("up --port {} --url {}", app.port, dev.slug);
        for (command, heading) in [(up.as_str(), "● online"), ("top", "Press q to quit")] {
            helper.first("");
            terminal
                .enter(&format!(r#"clear; {} {command}; echo "exit $?""#, env!("CARGO_BIN_EXE_kubectl-tunnel")))
                .await;
            terminal.shows(heading).await;

            // On the terminal itself, this would wait for a line and wipe the screen.
            helper.first(r"read -r line; printf '\033[2JRenewing\n' >&2; sleep 0.4");
            assert_has(&terminal.shows("[2JRenewing").await, heading);

            helper.first(r#"stty echo < /dev/tty; printf 'Code: ' >&2; read -r code; echo "$code" > code; : > first"#);
            terminal.shows("Code:").await;
            assert!(!is_full_screen().await);
            terminal.enter("quick").await;
            terminal.shows(heading).await;
            assert_eq!(std::fs::read_to_string(dev.home.path().join("code")).unwrap(), "quick\n");

            terminal.tmux(&["send-keys", "q"]).await;
            terminal.shows("exit 0").await;
            assert!(!is_full_screen().await);
        }
        terminal.tmux(&["kill-server"]).await;
        dev.assert_nothing_left().await;
    });
}
