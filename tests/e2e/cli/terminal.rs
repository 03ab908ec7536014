//! The dashboard, in a real terminal.

use sandbox::test::{eventually, shared};

use super::support::{App, Developer, assert_has};

/// A tmux server of the test's own, with one shell.
struct Terminal<'a>(&'a Developer);

impl Terminal<'_> {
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
        let terminal = Terminal(&dev);
        let kubeconfig = format!("KUBECONFIG={}", dev.kubeconfig().display());
        terminal.tmux(&["new-session", "-d", "-x", "110", "-y", "30", "-e", &kubeconfig, "sh"]).await;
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
