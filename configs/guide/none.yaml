# @package model
guide: null
