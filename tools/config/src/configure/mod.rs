//! `bulkhead configure`: a page that edits one scenario, served from the binary.
//!
//! The page holds the file's text and its history. The server applies edits to that text, checks
//! it, and does what needs the disk or another process.
//!
//! Other users of the machine and other pages in the browser can reach the port. So a request must
//! carry the token, and name this server as its host and origin, before anything else is read.

mod api;
mod http;
mod job;
mod view;
mod workspace;

use std::{
    net::{Ipv4Addr, TcpListener, TcpStream},
    path::Path,
    sync::{Mutex, PoisonError},
    thread,
};

use http::{Request, Response};
use workspace::Workspace;

use crate::Diagnostics;

macro_rules! assets {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../web/", $name)))),*] };
}
const ASSETS: &[(&str, &str)] = &assets![
    "style.css",
    "picture.css",
    "icon.svg",
    "main.js",
    "api.js",
    "assign.js",
    "consoles.js",
    "dom.js",
    "fields.js",
    "file.js",
    "forms.js",
    "picture.js",
    "sidebar.js",
    "start.js",
    "store.js",
    "toolbar.js"
];
const PAGE: &str = include_str!("../../web/index.html");

pub struct Server {
    listener: TcpListener,
    port: u16,
    token: String,
    workspace: Mutex<Workspace>,
}

/// Prints the page's address, and serves it until the process ends.
pub fn serve(scenario: &Path, port: u16, tool: &Path) -> Result<(), Diagnostics> {
    let server = Server::bind(scenario, port, tool)?;
    eprintln!("Open this address to edit {}. Ctrl-C ends the server.", scenario.display());
    println!("{}", server.url());
    server.run();
    Ok(())
}

impl Server {
    /// `scenario` need not exist yet. Port 0 is any free one. `tool` builds images and runs them.
    pub fn bind(scenario: &Path, port: u16, tool: &Path) -> Result<Self, Diagnostics> {
        let workspace = Mutex::new(Workspace::new(scenario, tool)?);
        let cannot = |error| {
            Diagnostics::about(
                scenario,
                format!("cannot serve the page on port {port}: {error}"),
                "try another --port",
            )
        };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map_err(cannot)?;
        let mut secret = [0; 16];
        getrandom::fill(&mut secret)
            .map_err(|error| cannot(std::io::Error::other(error.to_string())))?;
        let token = format!("{:032x}", u128::from_ne_bytes(secret));
        Ok(Self { port: listener.local_addr().map_err(cannot)?.port(), listener, token, workspace })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/?token={}", self.port, self.token)
    }

    pub fn run(&self) {
        thread::scope(|scope| {
            for stream in self.listener.incoming().flatten() {
                // A connection that gets no thread is closed, and the browser tries again.
                let _ = thread::Builder::new().spawn_scoped(scope, move || self.answer(&stream));
            }
        });
    }

    fn answer(&self, stream: &TcpStream) -> std::io::Result<()> {
        match Request::read(stream) {
            Ok(request) => self.respond(request).send(stream),
            // Browsers open connections ahead of need, and would take an answer for the next request's.
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => Ok(()),
            Err(_) => {
                Response::refusal("400 Bad Request", "This is not an HTTP request.").send(stream)
            }
        }
    }

    fn respond(&self, request: Request) -> Response {
        let name = match self.admit(&request) {
            Ok(name) => name,
            Err(reason) => return Response::refusal("403 Forbidden", reason),
        };
        let asset = ASSETS.iter().find(|(asset, _)| *asset == name);
        match (request.method.as_str(), name.as_str(), asset) {
            ("GET", "", _) => Response::ok("text/html", PAGE.replace("TOKEN", &self.token)),
            ("GET", _, Some((name, text))) => Response::ok(media_type(name), *text),
            ("POST", "api", _) => match request.body().map(|body| serde_json::from_slice(&body)) {
                None => Response::refusal("413 Content Too Large", "The request is too large."),
                Some(Err(error)) => Response::refusal("400 Bad Request", error.to_string()),
                Some(Ok(call)) => match api::handle(
                    call,
                    &mut self.workspace.lock().unwrap_or_else(PoisonError::into_inner),
                ) {
                    Ok(answer) => Response::ok("application/json", answer.to_string()),
                    Err(errors) => {
                        Response::refusal("422 Unprocessable Content", errors.to_string())
                    }
                },
            },
            _ => Response::refusal("404 Not Found", "There is no such page."),
        }
    }

    /// What the request asks for: `/?token=TOKEN` is the page, and `/TOKEN/NAME` all else.
    fn admit(&self, request: &Request) -> Result<String, &'static str> {
        let host = request.header("host").unwrap_or_default();
        if !["127.0.0.1", "localhost"].iter().any(|name| host == format!("{name}:{}", self.port)) {
            return Err("The request is for another host.");
        }
        if request.header("origin").is_some_and(|origin| origin != format!("http://{host}")) {
            return Err("The request comes from another page.");
        }
        let target = request.target.strip_prefix('/').unwrap_or_default();
        let (token, name) = target
            .strip_prefix("?token=")
            .map(|token| (token, ""))
            .or(target.split_once('/'))
            .unwrap_or_default();
        // Takes the same time wherever the first difference is.
        let difference = token.bytes().zip(self.token.bytes()).fold(0, |all, (a, b)| all | (a ^ b));
        if difference != 0 || token.len() != self.token.len() {
            return Err(
                "Open the whole address that `bulkhead configure` printed, with its token.",
            );
        }
        Ok(name.into())
    }
}

fn media_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("css") => "text/css",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript",
    }
}
