//! The config's man page, made from the manual so that the two cannot differ.

use clap_mangen::roff::{Inline, Roff, bold, roman};

use crate::config::Config;

pub(super) const NAME: &str = "myproxy-server.config";
const MAIN: &str = include_str!("../../../docs/reference/configuration.md");
/// Of these, only the directives are taken.
const OTHERS: [&str; 7] = [
    include_str!("../../../docs/reference/https.md"),
    include_str!("../../../docs/reference/tokens.md"),
    include_str!("../../../docs/reference/hosts.md"),
    include_str!("../../../docs/reference/attestation.md"),
    include_str!("../../../docs/reference/online-ca.md"),
    include_str!("../../../docs/reference/site-services.md"),
    include_str!("../../../docs/reference/voms.md"),
];

pub(super) fn render(source: &str) -> String {
    let mut page = Roff::new();
    page.control("TH", [NAME, "5", "\"\"", source, "Procura Manual"]);
    page.control("SH", ["NAME"])
        .text([roman(format!("{NAME} - who may do what on a Procura server"))]);
    page.control("SH", ["DESCRIPTION"]);
    for block in MAIN.split("\n\n").skip(1) {
        add_block(&mut page, block);
    }
    page.control("SH", ["MORE DIRECTIVES"]);
    let is_directive =
        |name: &str| Config::has_directive(name.split([' ', '`']).next().unwrap_or_default());
    for table in
        OTHERS.iter().flat_map(|text| text.split("\n\n")).filter(|block| block.starts_with('|'))
    {
        add_table(&mut page, table, |row| row.strip_prefix("| `").is_some_and(is_directive));
    }
    page.control("SH", ["SEE ALSO"]);
    page.text([roman("procura-check(1), myproxy-server(8), and the manual and examples in /usr/share/doc/procura")]);
    page.render()
}

fn add_block(page: &mut Roff, block: &str) {
    if let Some(title) = block.strip_prefix("## ") {
        page.control("SH", [title.to_uppercase().as_str()]);
    } else if let Some(title) = block.strip_prefix("### ") {
        page.control("SS", [title]);
    } else if block.starts_with('|') {
        add_table(page, block, |_| true);
    } else if block.starts_with("    ") || block.starts_with("```") {
        page.control("PP", []).control("nf", []);
        block
            .lines()
            .filter(|line| !line.starts_with("```"))
            .for_each(|line| _ = page.text([roman(line)]));
        page.control("fi", []);
    } else if let Some(items) = block.strip_prefix("- ") {
        items.split("\n- ").for_each(|item| _ = page.control("IP", ["-", "2"]).text(inline(item)));
    } else {
        page.control("PP", []).text(inline(block));
    }
}

/// A row becomes a paragraph under its first cell. The other cells have their headings, but for a meaning.
fn add_table(page: &mut Roff, table: &str, is_wanted: impl Fn(&str) -> bool) {
    let cells = |row| str::trim_matches(row, '|').split('|').map(str::trim);
    let headings = table.lines().next().unwrap_or_default();
    for row in table.lines().skip(2).filter(|row| is_wanted(row)) {
        page.control("TP", []).text(inline(cells(row).next().unwrap_or_default()));
        for (heading, cell) in
            cells(headings).zip(cells(row)).skip(1).filter(|(_, cell)| !cell.is_empty())
        {
            let heading = if ["", "Meaning"].contains(&heading) {
                String::new()
            } else {
                format!("{heading}: ")
            };
            page.text(inline(&(heading + cell))).control("br", []);
        }
    }
}

/// Code is bold, and a link is its text.
fn inline(text: &str) -> Vec<Inline> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let (mut plain, mut rest) = (String::new(), text.as_str());
    while let Some((before, link)) = rest.split_once("](") {
        let (before, label) = before.rsplit_once('[').unwrap_or((before, ""));
        plain.extend([before, label]);
        rest = link.split_once(')').map_or("", |(_, after)| after);
    }
    let text = (plain + rest).replace("**", "");
    let styles = [false, true].into_iter().cycle();
    text.split('`')
        .zip(styles)
        .map(|(piece, is_code)| if is_code { bold(piece) } else { roman(piece) })
        .collect()
}

#[cfg(test)]
#[test]
fn the_page_has_each_directive_that_the_manual_names_and_no_markup() {
    let (page, manual) = (render("Procura"), OTHERS.concat() + MAIN);
    let named = manual.split(['`', ' ']).filter(|word| Config::has_directive(word));
    let missing: Vec<_> = named.filter(|name| !page.contains(name)).collect();
    assert!(missing.is_empty() && !page.contains("]("), "{missing:?}");
}
