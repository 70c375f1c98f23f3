//! Drives the configurator in headless Chromium, with real mouse and key events.
//!
//! Elements are named by their id. Each action waits for its element, and then until the page has
//! done all that the action set off. Any script error or refused resource fails the test.

#![forbid(unsafe_code)]

mod devtools;

use std::{
    fs,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use devtools::DevTools;
use serde_json::{Value, json};

const TIMEOUT: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(25);
const CONTROL: u8 = 1 << 1;
const SHIFT: u8 = 1 << 3;

pub struct Browser(DevTools);

fn element(id: &str) -> String {
    format!("document.getElementById({})", json!(id))
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let mut browser = Self(DevTools::start());
        browser.0.call("Runtime.enable", json!({}));
        browser.0.call("Log.enable", json!({}));
        let size = json!({ "width": 1440, "height": 900, "deviceScaleFactor": 1, "mobile": false });
        browser.0.call("Emulation.setDeviceMetricsOverride", size);
        browser.0.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser.0.call("Page.navigate", json!({ "url": url }));
        browser.settle();
        browser
    }

    /// The value of a JavaScript expression.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let mut answer = self
            .0
            .call("Runtime.evaluate", json!({ "expression": expression, "returnByValue": true }));
        assert!(answer["exceptionDetails"].is_null(), "{expression}: {answer}");
        answer["result"]["value"].take()
    }

    #[track_caller]
    fn wait_until(&mut self, condition: &str) {
        let start = Instant::now();
        while self.evaluate(&format!("Boolean({condition})")) != true {
            assert!(
                start.elapsed() < TIMEOUT,
                "never true: {condition}\n{}",
                self.evaluate("document.body.innerText").as_str().unwrap_or_default()
            );
            sleep(POLL);
        }
    }

    fn settle(&mut self) {
        self.wait_until("document.body?.ariaBusy === 'false'");
    }

    /// What an element shows, or an input holds.
    #[track_caller]
    pub fn text(&mut self, id: &str) -> String {
        self.wait_until(&element(id));
        let text = self.evaluate(&format!(
            "(e => e.matches('input, select, textarea') ? e.value : e.innerText)({})",
            element(id)
        ));
        text.as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn wait_for_text(&mut self, id: &str, text: &str) {
        self.wait_until(&format!("{}?.textContent.includes({})", element(id), json!(text)));
    }

    /// The id of the element that has the focus.
    pub fn focus(&mut self) -> String {
        self.evaluate("document.activeElement.id").as_str().unwrap_or_default().into()
    }

    #[track_caller]
    pub fn click(&mut self, id: &str) {
        self.wait_until(&format!("{0}?.checkVisibility() && !{0}.disabled", element(id)));
        let middle = "e => { e.scrollIntoView({ block: 'center' }); const r = e.getBoundingClientRect(); return [r.x + r.width / 2, r.y + r.height / 2] }";
        let point = self.evaluate(&format!("({middle})({})", element(id)));
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({ "type": kind, "x": point[0], "y": point[1], "button": "left", "clickCount": 1 });
            self.0.call("Input.dispatchMouseEvent", event);
        }
        self.settle();
    }

    /// Clicks a part of the picture, and then an entry of its menu.
    #[track_caller]
    pub fn assign(&mut self, part: &str, entry: &str) {
        self.click(part);
        let id = self.evaluate(&format!(
            "[...document.querySelectorAll('#menu button')].find(e => e.innerText === {})?.id",
            json!(entry)
        ));
        let id = id.as_str().unwrap_or_else(|| panic!("no {entry:?} in:\n{}", self.text("menu")));
        self.click(id);
    }

    /// Replaces what an input holds.
    #[track_caller]
    pub fn fill(&mut self, id: &str, text: &str) {
        self.click(id);
        self.press("Control+a");
        self.press("Backspace");
        self.type_text(text);
    }

    /// Types without waiting for the page in between, as people do.
    pub fn type_text(&mut self, text: &str) {
        for character in text.chars() {
            self.0.call("Input.insertText", json!({ "text": character.to_string() }));
        }
        self.settle();
    }

    /// Presses a key such as `Tab`, `Enter` or `Control+Shift+z`.
    pub fn press(&mut self, keys: &str) {
        let key = keys.rsplit('+').next().unwrap_or(keys);
        let held = [("Control+", CONTROL), ("Shift+", SHIFT)]
            .into_iter()
            .filter(|(name, _)| keys.contains(name));
        let modifiers: u8 = held.map(|(_, bit)| bit).sum();
        let (code, text) = match key {
            "Backspace" => (8, ""),
            "Tab" => (9, ""),
            "Enter" => (13, "\r"),
            "Escape" => (27, ""),
            "ArrowDown" => (40, ""),
            letter => (letter.as_bytes()[0].to_ascii_uppercase(), ""),
        };
        for kind in ["keyDown", "keyUp"] {
            let event = json!({ "type": kind, "key": key, "text": text, "modifiers": modifiers, "windowsVirtualKeyCode": code });
            self.0.call("Input.dispatchKeyEvent", event);
        }
        self.settle();
    }

    /// Answers a file input's dialogue.
    pub fn choose_files(&mut self, id: &str, files: &[&Path]) {
        let input = self.0.call("Runtime.evaluate", json!({ "expression": element(id) }));
        self.0.call(
            "DOM.setFileInputFiles",
            json!({ "objectId": input["result"]["objectId"], "files": files }),
        );
        self.settle();
    }

    /// Saves `NAME.png` in the folder that `BULKHEAD_SCREENSHOTS` names, if it is set.
    pub fn screenshot(&mut self, name: &str) {
        let Some(folder) = std::env::var_os("BULKHEAD_SCREENSHOTS") else {
            return;
        };
        let shot = self.0.call("Page.captureScreenshot", json!({}));
        let png = BASE64_STANDARD.decode(shot["data"].as_str().unwrap_or_default()).unwrap();
        fs::write(Path::new(&folder).join(name).with_extension("png"), png).unwrap();
    }
}
