//! Chromium's DevTools protocol over a pipe. The browser ends when the pipe closes.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, ChildStdout, Command, Stdio},
};

use serde_json::{Value, json};
use tempfile::TempDir;

/// Chromium takes commands on descriptor 3, and answers on 4.
const LAUNCH: &str = r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#;
const OPTIONS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    // Containers run tests as root, where Chromium's sandbox cannot start.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    // The page must work with no network, and the browser must not go looking for one.
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct DevTools {
    chromium: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    last_id: u64,
    _profile: TempDir,
}

impl DevTools {
    /// Starts the browser, and attaches to a blank tab.
    pub fn start() -> Self {
        let profile = TempDir::new().unwrap();
        let mut chromium = Command::new("sh")
            .args(["-c", LAUNCH, "sh"])
            .args(OPTIONS)
            .args([format!("--user-data-dir={}", profile.path().display()), "about:blank".into()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(chromium.stdout.take().unwrap());
        let mut tools = Self { chromium, answers, session: None, last_id: 0, _profile: profile };
        let tab = tools.call("Target.createTarget", json!({ "url": "about:blank" }));
        let mut attached = tools
            .call("Target.attachToTarget", json!({ "targetId": tab["targetId"], "flatten": true }));
        tools.session = Some(attached["sessionId"].take());
        tools
    }

    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        self.last_id += 1;
        let mut request = json!({ "id": self.last_id, "method": method, "params": parameters });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.chromium.stdin.as_mut().unwrap().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            assert_eq!(
                bytes.pop(),
                Some(0),
                "Chromium has ended; is Debian's `chromium` installed?"
            );
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            let is_fault = message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security";
            assert!(!is_fault && message["error"].is_null(), "during {method}: {message}");
            if message["id"] == self.last_id {
                return message["result"].take();
            }
        }
    }
}

impl Drop for DevTools {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.chromium.wait();
    }
}
