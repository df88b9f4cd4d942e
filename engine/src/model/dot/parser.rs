//! Reads a DOT file as a plain graph with labels.

use std::borrow::Cow;
use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::html;
use super::lexer::{Lexer, Token};
use crate::model::{ModelError, past_limit};
use crate::normalized;
use crate::text::MAX_DEPTH;

/// With these limits, a model that is past them is refused within a second and 200 MB.
pub(super) const MAX_NODES: usize = 200_000;
pub(super) const MAX_EDGES: usize = 500_000;
const MAX_LABEL_BYTES: usize = 65_536;
/// A default or a chain of edges uses one label many times, and each use counts.
const MAX_BYTES_OF_LABELS: usize = 20_000_000;

type Text<'a> = Cow<'a, str>;

#[derive(Clone, Default)]
pub(super) struct Label<'a> {
    /// For an HTML label, the text that it shows.
    pub(super) text: Text<'a>,
    pub(super) is_html: bool,
}

/// The shapes that mean something in an automaton.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Shape {
    #[default]
    Other,
    Record,
    DoubleCircle,
    /// A dot, or no outline at all.
    Blank,
}

/// The attributes that matter to a model.
#[derive(Clone, Default)]
pub(super) struct Attributes<'a> {
    pub(super) label: Option<Label<'a>>,
    pub(super) shape: Shape,
    pub(super) comment: Option<Text<'a>>,
}

pub(super) struct Edge<'a> {
    pub(super) source: u32,
    pub(super) target: u32,
    pub(super) label: Label<'a>,
    pub(super) line: usize,
}

#[derive(Default)]
pub(super) struct Graph<'a> {
    pub(super) attributes: Attributes<'a>,
    pub(super) nodes: IndexMap<Text<'a>, Attributes<'a>, FxBuildHasher>,
    pub(super) edges: Vec<Edge<'a>>,
}

impl Graph<'_> {
    pub(super) fn name(&self, node: u32) -> &str {
        self.nodes.get_index(node as usize).map_or("", |(name, _)| name)
    }
}

/// Whether a node is no state, and only points at an initial one.
pub(super) fn is_start_marker(name: &str) -> bool {
    name.starts_with("__start")
}

/// The attributes of the nodes and edges that do not set their own.
#[derive(Clone, Default)]
struct Defaults<'a> {
    node_label: Option<Rc<Label<'a>>>,
    node_shape: Shape,
    edge_label: Option<Rc<Label<'a>>>,
}

pub(super) fn parse(text: &str) -> Result<Graph<'_>, ModelError> {
    let mut lexer = Lexer::new(text);
    let (token, line) = lexer.next()?;
    let (graph, defaults) = Default::default();
    let mut parser = Parser { lexer, token, line, graph, defaults, label_bytes: 0, edges: 0, start_edges: 0 };
    parser.keyword("strict")?;
    if !parser.keyword("digraph")? {
        return parser.unexpected("`digraph`, with which a DOT model begins");
    }
    if parser.token != Token::Sign('{') {
        parser.name()?;
    }
    parser.block(0)?;
    parser.sign(';')?;
    if parser.token != Token::End {
        return parser.unexpected("the end of the file, as it holds one model");
    }
    Ok(parser.graph)
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    token: Token<'a>,
    line: usize,
    graph: Graph<'a>,
    defaults: Defaults<'a>,
    label_bytes: usize,
    edges: usize,
    /// The edges that mark an initial state. They are no transitions, so they are counted apart.
    start_edges: usize,
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Token<'a>, ModelError> {
        let token;
        (token, self.line) = self.lexer.next()?;
        Ok(std::mem::replace(&mut self.token, token))
    }

    fn skip_if(&mut self, found: bool) -> Result<bool, ModelError> {
        if found {
            self.advance()?;
        }
        Ok(found)
    }

    fn sign(&mut self, sign: char) -> Result<bool, ModelError> {
        self.skip_if(self.token == Token::Sign(sign))
    }

    fn keyword(&mut self, keyword: &str) -> Result<bool, ModelError> {
        self.skip_if(matches!(self.token, Token::Word(word) if word.eq_ignore_ascii_case(keyword)))
    }

    fn unexpected<T>(&self, wanted: &str) -> Result<T, ModelError> {
        let found = match &self.token {
            Token::Word(word) => format!("`{word:.40}`"),
            Token::Quoted(text) => format!("\"{text:.40}\""),
            Token::Html(_) => "HTML, which only a label can be; write plain text in double quotes".into(),
            Token::Arrow => "`->`".into(),
            Token::Sign(sign) => format!("`{sign}`; put text that holds it in double quotes"),
            Token::End => "the end of the file; is it cut short?".into(),
        };
        Err(ModelError::new(self.line, format!("expected {wanted}, but found {found}")))
    }

    fn name(&mut self) -> Result<Text<'a>, ModelError> {
        let mut name = Text::default();
        loop {
            match &mut self.token {
                Token::Word(word) => name += *word,
                Token::Quoted(text) => name += std::mem::take(text),
                _ => return self.unexpected("a name"),
            }
            self.check_length(&name)?;
            self.advance()?;
            if !self.sign('+')? {
                return Ok(name);
            }
        }
    }

    /// A graph's or a subgraph's statements. Subgraphs only group them, and end the defaults that they set.
    fn block(&mut self, depth: usize) -> Result<(), ModelError> {
        if depth > MAX_DEPTH {
            return Err(past_limit(self.line, MAX_DEPTH, "nested subgraphs"));
        }
        if !self.sign('{')? {
            return self.unexpected("`{`");
        }
        let outer = self.defaults.clone();
        while !self.sign('}')? {
            if self.token == Token::Sign('{') {
                self.block(depth + 1)?;
            } else if !self.sign(';')? {
                self.statement()?;
            }
        }
        self.defaults = outer;
        Ok(())
    }

    fn statement(&mut self) -> Result<(), ModelError> {
        if self.keyword("subgraph")? {
            if self.token != Token::Sign('{') {
                self.name()?;
            }
        } else if self.keyword("graph")? {
            let known = std::mem::take(&mut self.graph.attributes);
            self.graph.attributes = self.attributes(known)?;
        } else if self.keyword("node")? {
            let Attributes { label, shape, .. } =
                self.attributes(Attributes { shape: self.defaults.node_shape, ..Attributes::default() })?;
            self.defaults.node_label = label.map(Rc::new).or(self.defaults.node_label.take());
            self.defaults.node_shape = shape;
        } else if self.keyword("edge")? {
            self.defaults.edge_label = self.label()?.map(Rc::new).or(self.defaults.edge_label.take());
        } else {
            let (line, name) = (self.line, self.name()?);
            if !self.sign('=')? {
                return self.node_or_edges(name, line);
            }
            let value = self.value()?;
            if name == "comment" {
                self.graph.attributes.comment = Some(value.text);
            }
        }
        Ok(())
    }

    fn node_or_edges(&mut self, first: Text<'a>, line: usize) -> Result<(), ModelError> {
        let mut chain = vec![self.node(first)?];
        while self.skip_if(self.token == Token::Arrow)? {
            let is_start = is_start_marker(self.graph.name(chain[chain.len() - 1]));
            let count = if is_start { &mut self.start_edges } else { &mut self.edges };
            *count += 1;
            if *count > MAX_EDGES {
                return Err(past_limit(line, MAX_EDGES, "edges"));
            }
            let name = self.name()?;
            chain.push(self.node(name)?);
        }
        if let [node] = chain[..] {
            let known = std::mem::take(&mut self.graph.nodes[node as usize]);
            self.graph.nodes[node as usize] = self.attributes(known)?;
            return Ok(());
        }
        let label =
            self.label()?.or_else(|| self.defaults.edge_label.as_deref().cloned()).unwrap_or_default();
        self.count_labels(label.text.len() * (chain.len() - 1), line)?;
        let edge = |ends: &[u32]| Edge { source: ends[0], target: ends[1], label: label.clone(), line };
        self.graph.edges.extend(chain.windows(2).map(edge));
        Ok(())
    }

    fn node(&mut self, name: Text<'a>) -> Result<u32, ModelError> {
        // A port only says where to draw the edge.
        while self.sign(':')? {
            self.name()?;
        }
        let name = if name.is_ascii() { name } else { normalized(&name).into_owned().into() };
        if let Some(index) = self.graph.nodes.get_index_of(&name) {
            return Ok(index as u32);
        }
        // Beside the states, there is one node that marks the start.
        if self.graph.nodes.len() > MAX_NODES {
            return Err(past_limit(self.line, MAX_NODES, "states"));
        }
        let label = self.defaults.node_label.as_deref().cloned();
        self.count_labels(label.as_ref().map_or(0, |label| label.text.len()), self.line)?;
        Ok(self
            .graph
            .nodes
            .insert_full(name, Attributes { label, shape: self.defaults.node_shape, comment: None })
            .0 as u32)
    }

    fn count_labels(&mut self, bytes: usize, line: usize) -> Result<(), ModelError> {
        self.label_bytes += bytes;
        if self.label_bytes > MAX_BYTES_OF_LABELS {
            return Err(past_limit(line, MAX_BYTES_OF_LABELS, "bytes of labels"));
        }
        Ok(())
    }

    fn label(&mut self) -> Result<Option<Label<'a>>, ModelError> {
        Ok(self.attributes(Attributes::default())?.label)
    }

    fn value(&mut self) -> Result<Label<'a>, ModelError> {
        let Token::Html(markup) = self.token else { return Ok(Label { text: self.name()?, is_html: false }) };
        self.check_length(markup)?;
        self.advance()?;
        Ok(Label { text: html::text(markup).into(), is_html: true })
    }

    fn check_length(&self, text: &str) -> Result<(), ModelError> {
        if text.len() > MAX_LABEL_BYTES {
            return Err(past_limit(self.line, MAX_LABEL_BYTES, "bytes in a name or a label"));
        }
        Ok(())
    }

    /// Reads lists in square brackets, whose entries override the given `attributes`.
    fn attributes(&mut self, mut attributes: Attributes<'a>) -> Result<Attributes<'a>, ModelError> {
        while self.sign('[')? {
            while !self.sign(']')? {
                if self.sign(',')? || self.sign(';')? {
                    continue;
                }
                let key = self.name()?;
                if !self.sign('=')? {
                    return self.unexpected(&format!("`=` after `{key:.40}`"));
                }
                let value = self.value()?;
                match &*key {
                    "label" => attributes.label = Some(value),
                    "comment" => attributes.comment = Some(value.text),
                    "shape" => {
                        attributes.shape = match value.text.to_ascii_lowercase().as_str() {
                            "record" | "mrecord" => Shape::Record,
                            "doublecircle" => Shape::DoubleCircle,
                            "point" | "none" | "plain" | "plaintext" => Shape::Blank,
                            _ => Shape::Other,
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(attributes)
    }
}
