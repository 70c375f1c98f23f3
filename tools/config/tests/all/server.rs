//! What the configurator's server refuses, and what it leaves on disk.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::{PermissionsExt, symlink},
    process::Command,
};

use bulkhead_scenario::decode;
use serde_json::{Value, json};

use crate::support::{BOARD, Folder, expand, serve};

struct Client {
    host: String,
    token: String,
}

impl Client {
    fn new(folder: &Folder) -> Self {
        let url = serve(folder);
        let (host, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
        Self { host: host.into(), token: token.into() }
    }

    /// The status and the rest of the response.
    fn send(&self, request: &str) -> (u16, String) {
        let mut stream = TcpStream::connect(&self.host).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    fn call(&self, call: Value) -> Result<Value, String> {
        let (Self { host, token }, body) = (self, call.to_string());
        let (status, response) = self.send(&format!(
            "POST /{token}/api HTTP/1.1\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        let body = response.split_once("\r\n\r\n").unwrap().1;
        if status == 200 { Ok(serde_json::from_str(body).unwrap()) } else { Err(body.into()) }
    }
}

#[test]
fn a_request_needs_the_token_and_this_host_and_origin() {
    let folder = Folder::new();
    folder.write("board.toml", BOARD);
    let client = Client::new(&folder);
    let Client { host, token } = &client;
    assert!(host.starts_with("127.0.0.1:"));
    assert_ne!(*token, Client::new(&folder).token);
    let status = |target: &str, headers: &str| {
        client.send(&format!("GET {target} HTTP/1.1\r\n{headers}\r\n")).0
    };
    let (page, ours) = (format!("/?token={token}"), format!("Host: {host}\r\n"));
    assert_eq!(status(&page, &format!("{ours}Origin: http://{host}\r\n")), 200);
    for target in [
        "/",
        "/?token=",
        &page[..page.len() - 1],
        &format!("{page}0"),
        "/main.js",
        "//main.js",
        "/0/main.js",
    ] {
        assert_eq!(status(target, &ours), 403, "{target}");
    }
    for headers in [
        "",
        "Host: other.invalid\r\n",
        &format!("{ours}Origin: http://other.invalid\r\n"),
        &format!("{ours}Origin: null\r\n"),
    ] {
        assert_eq!(status(&page, headers), 403, "{headers}");
    }
    for file in ["board.toml", "../board.toml"] {
        assert_eq!(status(&format!("/{token}/{file}"), &ours), 404);
    }
    assert!(
        client.send(&format!("GET {page} HTTP/1.1\r\n{ours}\r\n")).1.contains("default-src 'self'")
    );
}

#[test]
fn bad_requests_and_idle_connections_do_not_stop_the_server() {
    let folder = Folder::new();
    let client = Client::new(&folder);
    let Client { host, token } = &client;
    let _idle = TcpStream::connect(host).unwrap();
    assert_eq!(client.send("not a request\r\n\r\n").0, 400);
    assert_eq!(
        client
            .send(&format!(
                "POST /{token}/api HTTP/1.1\r\nHost: {host}\r\nContent-Length: 99999999999\r\n\r\n"
            ))
            .0,
        413
    );
    assert!(client.call(json!({ "call": "dance" })).unwrap_err().contains("unknown variant"));
    assert_eq!(client.call(json!({ "call": "open" })).unwrap()["name"], "scenario.toml");
}

#[test]
fn nothing_outside_the_folder_is_read_built_from_or_written() {
    let (folder, outside) = (Folder::new(), Folder::new());
    let secret = outside.write("secret", "private words");
    symlink(&secret, folder.path("link")).unwrap();
    let client = Client::new(&folder);
    let relative = format!("../{}/secret", outside.path("").file_name().unwrap().display());
    for name in [secret.to_str().unwrap(), &relative, "link"] {
        for key in ["board = NAME\nVM a [0]", "VM a [0]\ninitrd = NAME"] {
            let text = expand(&key.replace("NAME", &format!("{name:?}")));
            let problems = client
                .call(json!({ "call": "edit", "text": text, "edits": [] }))
                .unwrap()["problems"]
                .to_string();
            assert!(problems.contains("outside the scenario's folder"), "{problems}");
            folder.write("scenario.toml", text);
            assert!(
                client
                    .call(json!({ "call": "image" }))
                    .unwrap_err()
                    .contains("outside the scenario's folder")
            );
        }
    }
    folder.write("scenario.toml", expand("VM a [0]"));
    symlink(&secret, folder.path("scenario.iso")).unwrap();
    symlink(outside.path(""), folder.path("scenario-logs")).unwrap();
    symlink(&secret, folder.path("board.toml")).unwrap();
    for call in ["image", "run"] {
        assert!(
            client
                .call(json!({ "call": call }))
                .unwrap_err()
                .contains("outside the scenario's folder")
        );
    }
    let upload = client
        .call(json!({ "call": "upload", "text": "version = 1", "files": [["../up.toml", BOARD]] }))
        .unwrap();
    assert_eq!(upload["view"]["tree"]["board"], "board-2.toml");
    fs::remove_file(folder.path("scenario.toml")).unwrap();
    symlink(&secret, folder.path("scenario.toml")).unwrap();
    for call in [json!({ "call": "open" }), json!({ "call": "save", "text": "", "revision": "" })] {
        assert!(client.call(call).unwrap_err().contains("will not follow"));
    }
    assert_eq!(fs::read_dir(outside.path("")).unwrap().count(), 1);
    assert_eq!(outside.read("secret"), "private words");
}

#[test]
fn saving_replaces_the_whole_file_and_keeps_its_mode_and_line_ends() {
    let folder = Folder::new();
    let path = folder.write("scenario.toml", "version = 1\r\n");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let mut reader = fs::File::open(&path).unwrap();
    let client = Client::new(&folder);
    let revision = client.call(json!({ "call": "revision" })).unwrap();
    let save = json!({ "call": "save", "text": "# new\nversion = 1\n", "revision": revision });
    assert!(client.call(save.clone()).unwrap().is_string());
    assert_eq!(client.call(save), Ok(Value::Null), "the revision is stale by now");
    assert_eq!(folder.read("scenario.toml"), "# new\r\nversion = 1\r\n");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(std::io::read_to_string(&mut reader).unwrap(), "version = 1\r\n");
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 1);
}

#[test]
fn a_launch_script_passes_on_a_command_line_untouched_and_spares_the_users_own() {
    let folder = Folder::new();
    let cmdline = "a=$(touch made) 'b' `c`\nd";
    let service = "[[vm]]\nname = \"s\"\nkind = \"service\"\nkernel = \"builtin:lean\"";
    folder.write(
        "scenario.toml",
        expand(&format!("{service}\nVM a [1]\nkind = \"post-launched\"\ncmdline = {cmdline:?}")),
    );
    let client = Client::new(&folder);
    assert_eq!(
        client.call(json!({ "call": "scripts" })),
        Ok(json!(["launch-a.sh", "scenario.bin"]))
    );

    symlink("/bin/echo", folder.path("bulkhead-dm")).unwrap();
    let path = format!("{}:/usr/bin:/bin", folder.path("").display());
    let output = Command::new("sh")
        .arg(folder.path("launch-a.sh"))
        .arg("--rtvm")
        .env("PATH", path)
        .output()
        .unwrap();
    assert_eq!(
        String::from_utf8(output.stdout).unwrap(),
        format!("--scenario {} --rtvm a\n", folder.path("scenario.bin").display())
    );
    let vm = decode(&fs::read(folder.path("scenario.bin")).unwrap()).unwrap().vms.remove(1);
    assert_eq!((vm.cmdline.as_str(), vm.kernel.as_deref()), (cmdline, Some("a.kernel")));

    folder.write("launch-a.sh", "mine");
    assert!(
        client.call(json!({ "call": "scripts" })).unwrap_err().contains("did not write this file")
    );
    assert_eq!(folder.read("launch-a.sh"), "mine");
}
