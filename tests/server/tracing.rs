//! Tracing one request through the debug log.

use serde_json::Value;

use crate::harness::*;
use crate::topology::{RequestRoute, Topology};

fn parse_log_lines(node: &Node) -> Vec<Value> {
    node.read_log().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

fn list_request_messages(node: &Node, id: &Value) -> Vec<String> {
    let request_lines = parse_log_lines(node).into_iter().filter(|line| line["request"] == *id);
    request_lines.map(|line| line["message"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn logs_same_request_id_on_both_nodes_and_omits_query() {
    let edge = Topology::start_with(RequestRoute::Sibling, |setup| {
        setup.set("log_level", "debug").set("log_format", "json")
    });
    let body = edge.origin.add_file("/a.m4s", 9000);
    for _miss_then_hit in 0..2 {
        edge.get("/a.m4s?signature=hunter").assert_full_body(&body);
        edge.nodes.await_fills();
    }

    let received_lines = parse_log_lines(&edge)
        .into_iter()
        .filter(|line| line["message"] == "viewer request received");
    let ids: Vec<_> = received_lines.map(|line| line["request"].clone()).collect();
    let [miss, hit] = &ids[..] else { panic!("not two requests: {ids:?}") };
    assert_eq!(
        list_request_messages(&edge, miss),
        ["viewer request received", "requesting from a sibling", "delivering"]
    );
    assert_eq!(
        list_request_messages(edge.home(), miss),
        ["sibling request received", "the origin answered", "delivering to a sibling"]
    );
    assert_eq!(list_request_messages(&edge, hit), ["viewer request received", "delivering a hit"]);
    assert!(edge.nodes.iter().all(|node| !node.read_log().contains("hunter")));
}
