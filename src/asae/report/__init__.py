"""From a study's result tables to verdicts, and to the page that reports them."""
