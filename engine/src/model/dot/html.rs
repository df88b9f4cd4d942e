//! The text of an HTML label.

/// What `html` shows, with a line for each `<br/>` and each row of a table. A row of two cells is an input
/// and its output, or a state and its output, so its cells are joined by a slash.
pub(super) fn text(html: &str) -> String {
    let (mut lines, mut cells) = (Vec::new(), vec![String::new()]);
    for (index, piece) in html.split('<').enumerate() {
        let (tag, content) =
            if index == 0 { ("", piece) } else { piece.split_once('>').unwrap_or(("", piece)) };
        let name = tag.trim_start_matches('/').split(|c: char| !c.is_ascii_alphabetic()).next();
        match name.unwrap_or_default().to_ascii_lowercase().as_str() {
            "br" | "tr" => lines.push(line(&std::mem::replace(&mut cells, vec![String::new()]))),
            "td" => cells.push(String::new()),
            _ => {}
        }
        if let Some(cell) = cells.last_mut() {
            cell.push_str(content);
        }
    }
    lines.push(line(&cells));
    lines.retain(|line| !line.is_empty());
    // Labels are unescaped once more when they become names, which must not decode an entity twice.
    html_escape::decode_html_entities(&lines.join("\n")).replace("&#", "&#38;#")
}

/// As in a browser, any run of white space is one space.
fn line(cells: &[String]) -> String {
    let cells = cells.iter().map(|cell| cell.split_whitespace().collect::<Vec<_>>().join(" "));
    let cells: Vec<String> = cells.filter(|cell| !cell.is_empty()).collect();
    match &cells[..] {
        [first, second] if !first.ends_with(" /") && first != "/" && second != "/" => cells.join(" / "),
        _ => cells.join(" "),
    }
}
