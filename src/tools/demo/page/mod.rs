//! The demo's player page, and the JSON state that it polls.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{WindowStats, cluster, titles};

/// The maximum number of chart bars: the no-cache baseline, then the latest windows.
const MAX_BARS: usize = 31;

const HTML_MEDIA_TYPE: &str = "text/html; charset=utf-8";
const SCRIPT_MEDIA_TYPE: &str = "text/javascript; charset=utf-8";

pub(super) struct DemoPage {
    setup: Bytes,
    windows: Mutex<VecDeque<Value>>,
}

impl DemoPage {
    pub fn new(origin: SocketAddr, nodes: &[SocketAddr]) -> Self {
        let nodes = cluster::NODE_NAMES.iter().zip(nodes);
        let nodes =
            nodes.map(|(name, address)| json!({"name": name, "url": format!("http://{address}")}));
        let setup = json!({
            "origin": format!("http://{origin}"),
            "nodes": nodes.collect::<Vec<_>>(),
            "titles": (0..titles::TITLE_COUNT).map(titles::format_title_name).collect::<Vec<_>>(),
        });
        Self { setup: setup.to_string().into(), windows: Mutex::default() }
    }

    /// Adds `stats` to the chart. Window `number` 0 is the no-cache baseline, and is never removed.
    pub fn record_window(&self, number: u64, stats: &WindowStats) {
        let mut windows = self.windows.lock();
        windows.push_back(json!({
            "number": number,
            "delay_seconds": stats.mean_delay(),
            "starts": stats.start_count(),
            "backhaul": stats.backhaul_ratio(),
        }));
        if windows.len() > MAX_BARS {
            windows.remove(1);
        }
    }

    /// The media type and text of the page's file at `path`.
    pub fn find_file(&self, path: &str) -> Option<(&'static str, Bytes)> {
        Some(match path {
            "/" => (HTML_MEDIA_TYPE, include_str!("index.html").into()),
            "/demo/style.css" => ("text/css; charset=utf-8", include_str!("style.css").into()),
            "/demo/page.js" => (SCRIPT_MEDIA_TYPE, include_str!("page.js").into()),
            "/demo/player.js" => (SCRIPT_MEDIA_TYPE, include_str!("player.js").into()),
            "/demo/setup.json" => ("application/json", self.setup.clone()),
            "/demo/windows.json" => {
                ("application/json", json!(*self.windows.lock()).to_string().into())
            }
            _ => return None,
        })
    }
}
