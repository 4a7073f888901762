"""The pairs and annotation tables of PATN and its kin, as editors and spreadsheets save them."""
