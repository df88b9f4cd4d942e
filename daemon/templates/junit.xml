<?xml version="1.0" encoding="UTF-8"?>
<testsuites tests="1" failures="{{ self.count(true) }}" errors="{{ self.count(false) }}" time="{{ seconds }}">
  <testsuite name="probbbc" tests="1" failures="{{ self.count(true) }}" errors="{{ self.count(false) }}" skipped="0" time="{{ seconds }}">
    {%- if !properties.is_empty() %}
    <properties>
      {%- for (key, value) in properties %}
      <property name="{{ key }}" value="{{ value }}"/>
      {%- endfor %}
    </properties>
    {%- endif %}
    <testcase classname="probbbc" name="{{ name }}" time="{{ seconds }}">
      {%- if let Some(problem) = problem %}
      {%- if problem.is_failure %}
      <failure type="{{ problem.kind }}" message="{{ problem.message }}">{{ output }}</failure>
      {%- else %}
      <error type="{{ problem.kind }}" message="{{ problem.message }}">{{ problem.message }}</error>
      {%- endif %}
      {%- endif %}
      <system-out>{{ output }}</system-out>
    </testcase>
  </testsuite>
</testsuites>
