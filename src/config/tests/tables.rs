//! Tests of table arrays and `EntryDeserializer`.

use serde::Deserialize;
use toml::Spanned;

use super::*;

#[derive(Debug, Deserialize)]
struct OuterTable {
    #[serde(default)]
    is_on: bool,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    inner: Option<InnerTable>,
}

#[derive(Debug, Deserialize)]
struct InnerTable {
    key_file: Spanned<String>,
    #[serde(default)]
    names: Vec<String>,
}

fn parse_entry(text: &str) -> file::ConfigEntry {
    file::read_entries(Path::new(&TempHome::new().write_file("c.toml", text))).unwrap().remove(0)
}

#[test]
fn parses_equivalent_table_syntaxes_identically() {
    let plain =
        load_config("[[origins]]\nprefix = '/a/'\nurl = 'http://a'\norigin_delay = '1500ms'");
    for text in [
        "[Origins]\nPREFIX = ' /a '\nUrl = 'http://a'\nOrigin-Delay = 1.5",
        "origins = {origin_delay = '1.5', url = 'http://a', prefix = '/a'}",
    ] {
        assert_eq!(
            format!("{:?}", load_config(text).origins),
            format!("{:?}", plain.origins),
            "{text}"
        );
    }
    assert_eq!(load_config("[units]\npattern = 360\nunit = 0x10").units[0].unit, "16");
}

#[test]
fn reports_table_error_with_field_key_and_line() {
    let first = "[[origins]]\nprefix = '/a'\nurl = 'http://a'\n[[origins]]\n";
    for (second, key, expected) in [
        ("prefix = '/b'", "url", "5): the key is missing; add it under this [[origins]]"),
        ("url = 'http://b'\nprefix = '/a/'", "prefix", "7): \"/a/\" already has an origin"),
        ("prefix = '/b'\nurl = ['http://b']", "url", "7): this takes one value, not a list"),
        ("prefix = '/b'\nurl = 'b'", "url", "7): \"b\" has no scheme"),
        ("url = 'http://b'\nURL = 'http://c'", "url", "7): the key is written twice"),
        ("prefx = '/b'", "prefx", "6): unknown key; did you mean `prefix`?"),
        ("capacity = 1", "capacity", "6): unknown key; move `capacity` above"),
    ] {
        let parts = [format!("origins.{key} ("), format!("c.toml, line {expected}")];
        assert_config_error(&format!("{first}{second}"), &[&parts[0], &parts[1]]);
    }
    assert_config_error("[[units]]\npattern = 'a'\nunit = '$1'", &["units.unit (", "line 4"]);
    assert_config_error("origins = ['http://a']", &["write [[origins]], with `prefix` and `url`"]);
    assert_config_error(&"[[units]]\n".repeat(65), &["units (", "there are 65; keep at most 64"]);
}

#[test]
fn normalizes_nested_struct_keys_but_not_map_keys() {
    let entry = parse_entry(
        "[[t]]\nIs-On = 'yes'\nheaders = {X-Key = 7}\nInner.Key-File = 'k'\nInner.names = 1",
    );
    let [outer] =
        <[OuterTable; 1]>::try_from(reader::deserialize_entry::<Vec<_>>(&entry).unwrap()).unwrap();
    let inner = outer.inner.unwrap();

    assert!(outer.is_on);
    assert_eq!(outer.headers, [("X-Key".to_owned(), "7".to_owned())].into());
    assert_eq!(inner.names, ["1"]);
    let problem = reader::reject_field(&entry, &inner.key_file, "no".to_owned());
    assert_contains_all(&problem.to_string(), &["t.inner.key_file (", "line 4): no"]);
}

#[test]
fn reports_nested_field_error_with_full_key_and_no_value() {
    for (line, key, hint) in [
        ("inner = {keyfile = 'hunter2'}", "t.inner.keyfile (", "did you mean `key_file`?"),
        ("inner = {names = 'hunter2'}", "t.inner.key_file (", "add it to `t.inner`"),
        ("inner = 'hunter2'", "t.inner (", "write [t.inner], with `key_file` and `names`"),
        ("headers = 'hunter2'", "t.headers (", "write a map"),
        ("headers = {a = ['hunter2']}", "t.headers.a (", "remove the brackets"),
    ] {
        let entry = parse_entry(&format!("[[t]]\n{line}"));
        let message = reader::deserialize_entry::<Vec<OuterTable>>(&entry).unwrap_err().to_string();
        assert_contains_all(&message, &[key, "line 2", hint]);
        assert!(!message.contains("hunter2"), "{message}");
    }
}
