//! The example configs on the manual's recipes page.

/// Returns the config under `heading`, with `origin` as its origin URL.
pub fn load_recipe(heading: &str, origin: &str) -> String {
    let page = include_str!("../../docs/guides/recipes.md");
    let section = page.split_once(&format!("\n## {heading}\n")).expect("no such recipe").1;
    let config = section.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0;
    config.replace("https://origin.example.com", origin)
}
