//! Reads a DOT file as a plain graph with labels.

use std::borrow::Cow;
use std::rc::Rc;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;

use super::lexer::{Lexer, Token};
use crate::model::{ModelError, past_limit};

/// With these limits, a model that is past them is refused within a second and 200 MB.
pub(super) const MAX_NODES: usize = 200_000;
pub(super) const MAX_EDGES: usize = 500_000;
const MAX_LABEL_BYTES: usize = 65_536;
/// A default or a chain of edges uses one label many times, and each use counts.
const MAX_BYTES_OF_LABELS: usize = 20_000_000;
const MAX_DEPTH: usize = 100;

type Text<'a> = Cow<'a, str>;

/// The attributes that matter to a model.
#[derive(Clone, Default)]
pub(super) struct Attributes<'a> {
    pub(super) label: Option<Text<'a>>,
    pub(super) comment: Option<Text<'a>>,
}

pub(super) struct Edge<'a> {
    pub(super) source: u32,
    pub(super) target: u32,
    pub(super) label: Text<'a>,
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

/// The labels of the nodes and edges that name none.
#[derive(Clone, Default)]
struct Defaults<'a> {
    node: Option<Rc<Text<'a>>>,
    edge: Option<Rc<Text<'a>>>,
}

pub(super) fn parse(text: &str) -> Result<Graph<'_>, ModelError> {
    let mut lexer = Lexer::new(text);
    let (token, line) = lexer.next()?;
    let mut parser =
        Parser { lexer, token, line, graph: Graph::default(), defaults: Defaults::default(), label_bytes: 0 };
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
            Token::Html => "an HTML label; write it as plain text in double quotes".into(),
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
            if name.len() > MAX_LABEL_BYTES {
                return Err(past_limit(self.line, MAX_LABEL_BYTES, "bytes in a name or a label"));
            }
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
            self.graph.attributes = self.attributes(known, false)?;
        } else if self.keyword("node")? {
            self.defaults.node = self.label()?.map(Rc::new).or(self.defaults.node.take());
        } else if self.keyword("edge")? {
            self.defaults.edge = self.label()?.map(Rc::new).or(self.defaults.edge.take());
        } else {
            let (line, name) = (self.line, self.name()?);
            if !self.sign('=')? {
                return self.node_or_edges(name, line);
            }
            let value = self.value(false)?;
            if name == "comment" {
                self.graph.attributes.comment = value;
            }
        }
        Ok(())
    }

    fn node_or_edges(&mut self, first: Text<'a>, line: usize) -> Result<(), ModelError> {
        let mut chain = vec![self.node(first)?];
        while self.skip_if(self.token == Token::Arrow)? {
            if self.graph.edges.len() + chain.len() > MAX_EDGES {
                return Err(past_limit(line, MAX_EDGES, "edges"));
            }
            let name = self.name()?;
            chain.push(self.node(name)?);
        }
        if let [node] = chain[..] {
            let known = std::mem::take(&mut self.graph.nodes[node as usize]);
            self.graph.nodes[node as usize] = self.attributes(known, true)?;
            return Ok(());
        }
        let label = self.label()?.or_else(|| self.defaults.edge.as_deref().cloned()).unwrap_or_default();
        self.count_labels(label.len() * (chain.len() - 1), line)?;
        let edge = |ends: &[u32]| Edge { source: ends[0], target: ends[1], label: label.clone(), line };
        self.graph.edges.extend(chain.windows(2).map(edge));
        Ok(())
    }

    fn node(&mut self, name: Text<'a>) -> Result<u32, ModelError> {
        // A port only says where to draw the edge.
        while self.sign(':')? {
            self.name()?;
        }
        if let Some(index) = self.graph.nodes.get_index_of(&name) {
            return Ok(index as u32);
        }
        // One more node marks the start.
        if self.graph.nodes.len() > MAX_NODES {
            return Err(past_limit(self.line, MAX_NODES, "states"));
        }
        let label = self.defaults.node.as_deref().cloned();
        self.count_labels(label.as_deref().map_or(0, str::len), self.line)?;
        Ok(self.graph.nodes.insert_full(name, Attributes { label, ..Attributes::default() }).0 as u32)
    }

    fn count_labels(&mut self, bytes: usize, line: usize) -> Result<(), ModelError> {
        self.label_bytes += bytes;
        if self.label_bytes > MAX_BYTES_OF_LABELS {
            return Err(past_limit(line, MAX_BYTES_OF_LABELS, "bytes of labels"));
        }
        Ok(())
    }

    fn label(&mut self) -> Result<Option<Text<'a>>, ModelError> {
        Ok(self.attributes(Attributes::default(), true)?.label)
    }

    fn value(&mut self, matters: bool) -> Result<Option<Text<'a>>, ModelError> {
        if self.skip_if(!matters && self.token == Token::Html)? { Ok(None) } else { self.name().map(Some) }
    }

    fn attributes(
        &mut self,
        mut attributes: Attributes<'a>,
        label_matters: bool,
    ) -> Result<Attributes<'a>, ModelError> {
        while self.sign('[')? {
            while !self.sign(']')? {
                if self.sign(',')? || self.sign(';')? {
                    continue;
                }
                let key = self.name()?;
                if !self.sign('=')? {
                    return self.unexpected(&format!("`=` after `{key:.40}`"));
                }
                let value = self.value(label_matters && key == "label")?;
                match &*key {
                    "label" => attributes.label = value,
                    "comment" => attributes.comment = value,
                    _ => {}
                }
            }
        }
        Ok(attributes)
    }
}
