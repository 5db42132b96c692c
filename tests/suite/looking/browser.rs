//! What Chromium makes of a page.

use nix::unistd::geteuid;
use serde_json::Value;
use std::fs;
use std::process::Command;
use upprov_tests::output_of;

const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--dump-dom",
];

/// The pages have no script, so one around their frames asks the questions. It answers in hex.
const INSPECTOR: &str = "<!DOCTYPE html><meta charset=utf-8><script>
    onload = () => {
        const seen = [...document.querySelectorAll('iframe')].map(frame => {
            const page = frame.contentDocument, all = [...page.querySelectorAll('*')];
            return {
                text: page.body.innerText,
                sql: page.querySelector('#sql')?.innerText,
                markup: [...new Set(all.flatMap(own => [own.localName, ...own.getAttributeNames()]))],
                dead_links: [...page.links].filter(own => !page.querySelector(own.getAttribute('href'))).length,
                fetched: frame.contentWindow.performance.getEntriesByType('resource').length,
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            };
        });
        const bytes = [...new TextEncoder().encode(JSON.stringify(seen))];
        document.body.textContent = 'seen:' + bytes.map(own => own.toString(16).padStart(2, 0)).join('') + ':end';
    };</script><body>";

/// Loads each page at a phone's width.
pub fn load(pages: &[String]) -> Vec<Value> {
    let frame = |page: &String| {
        let page = page.replace('&', "&amp;").replace('"', "&quot;");
        format!("<iframe width=360 height=700 srcdoc=\"{page}\"></iframe>")
    };
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("pages.html");
    let frames: String = pages.iter().map(frame).collect();
    fs::write(&file, INSPECTOR.to_owned() + &frames).unwrap();
    let mut chromium = Command::new("chromium");
    chromium.args(FLAGS);
    // It does not start as root without this.
    chromium.args(geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!(
        "--user-data-dir={}",
        folder.path().join("profile").display()
    ));
    let output = output_of(chromium.arg(format!("file://{}", file.display())));
    let answer = output
        .split_once("<body>seen:")
        .and_then(|own| own.1.split_once(":end"));
    let hex = answer.unwrap_or_else(|| panic!("no answer in {output}")).0;
    let byte = |at: usize| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let bytes: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();
    serde_json::from_slice(&bytes).unwrap()
}
