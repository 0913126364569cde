"""Format `hcris`: Medicare hospital cost reports (form CMS-2552-10), raw or public-use."""
